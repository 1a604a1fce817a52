//! What ended when, in a bounded number of intervals that widen as the run goes on.

use std::time::Duration;

use crate::{report::Interval, tally::Times};

const FIRST_WIDTH: Duration = Duration::from_micros(15_625);
const MOST_INTERVALS: usize = 128;

/// Fewer retrievals than this in the average interval make a plot of noise.
const LEAST_OUTCOMES: u64 = 8;

/// Intervals are not widened for the sake of [`LEAST_OUTCOMES`] once they are this few.
const FEW_INTERVALS: usize = 8;

#[derive(Clone, Default)]
struct Bucket {
    latency: Times,
    failed: u64,
}

impl Bucket {
    fn add(mut self, other: &Self) -> Self {
        self.latency.add(&other.latency);
        self.failed += other.failed;
        self
    }
}

#[derive(Default)]
pub(crate) struct Timeline {
    doublings: u32,
    buckets: Vec<Bucket>,
}

impl Timeline {
    /// Counts a retrieval that ended `at` this time, with its latency if it completed.
    pub(crate) fn record(&mut self, at: Duration, latency: Option<Duration>) {
        let bucket = self.reach(at);
        match latency {
            Some(latency) => bucket.latency.record(latency),
            None => bucket.failed += 1,
        }
    }

    /// Intervals that cover a run of this length. The last one takes in the remainder, since a
    /// sliver of its own would give a wild rate.
    pub(crate) fn intervals(mut self, elapsed: Duration) -> Vec<Interval> {
        self.reach(elapsed);
        let outcomes = self
            .buckets
            .iter()
            .map(|bucket| bucket.latency.count() + bucket.failed);
        let most = FEW_INTERVALS.max((outcomes.sum::<u64>() / LEAST_OUTCOMES) as usize);
        while self.buckets.len() > most {
            self.widen();
        }
        if let [.., last, remainder] = &mut self.buckets[..] {
            *last = last.clone().add(remainder);
            self.buckets.pop();
        }
        let (width, count) = (self.width().as_secs_f64(), self.buckets.len());
        let interval = |(number, bucket): (usize, Bucket)| {
            let start = number as f64 * width;
            Interval {
                start,
                end: if number + 1 < count {
                    start + width
                } else {
                    elapsed.as_secs_f64()
                },
                completed: bucket.latency.count(),
                failed: bucket.failed,
                latency: bucket.latency.spread(),
            }
        };
        self.buckets.into_iter().enumerate().map(interval).collect()
    }

    fn width(&self) -> Duration {
        FIRST_WIDTH * (1 << self.doublings)
    }

    fn reach(&mut self, at: Duration) -> &mut Bucket {
        while at >= self.width() * MOST_INTERVALS as u32 {
            self.widen();
        }
        let number = (at.as_nanos() / self.width().as_nanos()) as usize;
        let count = self.buckets.len().max(number + 1);
        self.buckets.resize_with(count, Bucket::default);
        &mut self.buckets[number]
    }

    fn widen(&mut self) {
        let merge = |pair: &[Bucket]| pair.iter().fold(Bucket::default(), Bucket::add);
        self.buckets = self.buckets.chunks(2).map(merge).collect();
        self.doublings += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_every_outcome_in_its_own_interval() {
        let mut timeline = Timeline::default();
        for second in 0..10_000 {
            let at = Duration::from_secs(second);
            timeline.record(at, (second != 5000).then_some(at));
        }
        let intervals = timeline.intervals(Duration::from_secs(10_000));
        assert!((MOST_INTERVALS / 2..=MOST_INTERVALS).contains(&intervals.len()));
        assert_eq!(
            (intervals[0].start, intervals[intervals.len() - 1].end),
            (0.0, 10_000.0)
        );
        assert!(
            intervals
                .windows(2)
                .all(|pair| pair[0].end == pair[1].start)
        );
        for Interval {
            start,
            end,
            completed,
            failed,
            latency,
        } in intervals
        {
            assert_eq!((completed + failed) as f64, end - start);
            assert_eq!(failed == 1, (start..end).contains(&5000.0));
            assert_eq!(latency.unwrap().max, end - 1.0);
        }
    }
}
