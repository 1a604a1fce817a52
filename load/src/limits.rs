//! What a run must stay within, and whether it did.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Serialize, Serializer};

use crate::{
    Pace, Report,
    units::{number, time},
};

/// An open loop has fallen behind if it ends later than its schedule by this share of it.
const SLACK: f64 = 0.1;

/// What a run must stay within, or else it has [failed](Report::failure). By default there are none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Limits {
    /// The longest that the 99th percentile of the latency may be.
    #[serde(serialize_with = "in_seconds")]
    pub max_p99: Option<Duration>,
    /// The most retrievals that may fail. Those that fell due and never started count too.
    pub max_failed: Option<Allowance>,
}

fn in_seconds<S: Serializer>(time: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_secs_f64()).serialize(to)
}

/// So many of a run's retrievals. As text it is a number, or a share such as `0.5%`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Allowance {
    /// This many.
    Count(u64),
    /// This many of each hundred that fell due.
    Percent(f64),
}

impl Allowance {
    fn covers(self, failed: u64, due: u64) -> bool {
        match self {
            Self::Count(most) => failed <= most,
            // Without the margin, rounding would refuse 69 of 1,500 at 4.6%.
            Self::Percent(most) => 100.0 * failed as f64 <= most * due as f64 * (1.0 + 1e-12),
        }
    }
}

impl FromStr for Allowance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = match text.strip_suffix('%') {
            Some(percent) => {
                let percent = percent.parse().ok();
                percent
                    .filter(|it| (0.0..=100.0).contains(it))
                    .map(Self::Percent)
            }
            None => text.parse().ok().map(Self::Count),
        };
        parsed.ok_or("expected a number of retrievals such as 0, or a share from 0% to 100%")
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => write!(f, "{count}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl Limits {
    pub(crate) fn are_set(self) -> bool {
        self.max_p99.is_some() || self.max_failed.is_some()
    }

    /// What it takes to hold a rate.
    pub(crate) fn in_words(self, pace: Pace) -> String {
        let speed = match (self.max_p99, pace) {
            (Some(most), _) => format!("p99 of at most {}, and ", time(most.as_secs_f64())),
            (None, Pace::Open { .. }) => "keeping up with the rate, and ".into(),
            (None, Pace::Closed { .. }) => String::new(),
        };
        match self.max_failed {
            Some(Allowance::Count(0)) | None => format!("{speed}none failed"),
            Some(most) => format!("{speed}at most {most} failed"),
        }
    }
}

impl Report {
    /// The retrievals that failed, or that fell due and never started.
    pub(crate) fn unanswered(&self) -> u64 {
        self.failed + self.not_started
    }

    /// How the run went beyond the limits that were set, if it did.
    pub(crate) fn breach(&self) -> Option<String> {
        let failed = self.limits.max_failed.and_then(|it| self.failed_beyond(it));
        let slow = self
            .limits
            .max_p99
            .zip(self.latency)
            .and_then(|(most, latency)| {
                let (most, p99) = (most.as_secs_f64(), latency.p99);
                (p99 > most)
                    .then(|| format!("p99 was {}, over the limit of {}", time(p99), time(most)))
            });
        let breaches: Vec<_> = failed.into_iter().chain(slow).collect();
        match breaches.is_empty() {
            true => self.cut_short().filter(|_| self.limits.are_set()),
            false => Some(breaches.join("; ")),
        }
    }

    /// Why the cluster did not hold this load. Where a limit is not set, none may fail and it must keep
    /// up: a queue that only grows would otherwise pass, so long as the run is short.
    pub(crate) fn why_not_held(&self) -> Option<String> {
        let allowance = self.limits.max_failed.unwrap_or(Allowance::Count(0));
        self.failure()
            .or_else(|| self.failed_beyond(allowance))
            .or_else(|| self.cut_short())
            .or_else(|| self.lag().filter(|_| self.limits.max_p99.is_none()))
    }

    fn failed_beyond(&self, most: Allowance) -> Option<String> {
        let (failed, due) = (self.unanswered(), self.started + self.not_started);
        (!most.covers(failed, due))
            .then(|| format!("{failed} of {due} failed or never started, over the limit of {most}"))
    }

    fn cut_short(&self) -> Option<String> {
        self.interrupted.then(|| "the run was stopped early".into())
    }

    fn lag(&self) -> Option<String> {
        let Pace::Open { rate, .. } = self.pace else {
            return None;
        };
        let schedule = (self.started + self.not_started) as f64 / rate;
        // Even an idle cluster answers the last retrieval that long after it was due.
        let &(_, quickest) = self.curve.first()?;
        (self.seconds - quickest > schedule * (1.0 + SLACK)).then(|| {
            let completed = number(self.queries_per_second);
            format!("it fell behind, and completed {completed} a second")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Length, Options, report::Spread, tally::Tally};

    /// 1,500 retrievals at 100 a second, which each took 2 seconds.
    fn steady() -> Report {
        let pace = Pace::Open {
            rate: 100.0,
            max_in_flight: 500,
        };
        let options = Options::new(pace, Length::Count(1500));
        let [mean, p50, p95, p99, max] = [2.0; 5];
        Report {
            started: 1500,
            completed: 1500,
            seconds: 17.0,
            latency: Some(Spread {
                mean,
                p50,
                p95,
                p99,
                max,
            }),
            curve: vec![(0.0, 2.0)],
            ..Tally::default().report(&options, Default::default(), Default::default())
        }
    }

    #[test]
    fn a_run_may_reach_its_limits_and_not_pass_them() {
        for allowance in ["69", "4.6%"] {
            let mut run = Report {
                started: 1440,
                failed: 9,
                not_started: 60,
                ..steady()
            };
            run.limits.max_failed = allowance.parse().ok();
            run.limits.max_p99 = Some(Duration::from_secs(2));
            assert_eq!((run.failure(), run.why_not_held()), (None, None));
            run.failed += 1;
            assert!(run.failure().unwrap().starts_with("70 of 1500 failed"));
            run.limits.max_p99 = Some(Duration::from_millis(1999));
            assert!(run.failure().unwrap().contains("; p99 was"));
        }
    }

    #[test]
    fn without_limits_a_run_that_lags_or_loses_one_is_not_held_and_does_not_fail() {
        assert_eq!(steady().why_not_held(), None);
        for run in [
            Report {
                seconds: 19.0,
                ..steady()
            },
            Report {
                not_started: 1,
                ..steady()
            },
            Report {
                interrupted: true,
                ..steady()
            },
        ] {
            assert!(run.why_not_held().is_some() && run.failure().is_none());
        }
    }
}
