//! Starts each retrieval when it is due and there is a place for it.
//!
//! The schedule is a formula, so retrievals that wait for a place take no memory.

#[cfg(test)]
mod tests;

use std::{
    panic::resume_unwind,
    pin::pin,
    time::{Duration, Instant},
};

use tokio::{
    task::{JoinError, JoinSet},
    time::{sleep, sleep_until},
};

use crate::{Length, Pace, Progress, Stage, retriever::Outcome, tally::Tally};

/// The longest time between two reports of progress.
const TICK: Duration = Duration::from_millis(200);

/// A closed loop rests a place for this long after a failure, or it would spin on refusals.
const REST: Duration = Duration::from_millis(100);

pub(crate) struct Driver {
    pub(crate) pace: Pace,
    pub(crate) length: Length,
    pub(crate) stage: Stage,
}

fn ended(task: Result<Outcome, JoinError>) -> Outcome {
    task.unwrap_or_else(|error| resume_unwind(error.into_panic()))
}

impl Driver {
    /// Calls `retrieve` with each retrieval's number and the time when it was due.
    pub(crate) async fn drive<F: Future<Output = Outcome> + Send + 'static>(
        &self,
        retrieve: impl Fn(u64, Instant) -> F,
        stop: impl Future<Output = ()>,
        progress: impl Fn(Progress),
    ) -> Tally {
        let (start, places) = (Instant::now(), self.pace.places());
        let mut stop = pin!(stop);
        let is_closed = matches!(self.pace, Pace::Closed { .. });
        let (mut tally, mut flight) = (Tally::default(), JoinSet::new());
        // When the places were last all taken. What was due before then has waited for one.
        let mut full_until = Duration::ZERO;
        loop {
            let mut wake = None;
            while flight.len() < places {
                let now = start.elapsed();
                let Some(due) = self.due(tally.started, now, full_until) else {
                    break;
                };
                if due > now {
                    wake = Some(start + due);
                    break;
                }
                let retrieval = retrieve(tally.started, start + due);
                flight.spawn(async move {
                    let outcome = retrieval.await;
                    if is_closed && outcome.answer.is_err() {
                        sleep(REST).await;
                    }
                    outcome
                });
                tally.started += 1;
                tally.held_back += u64::from(due < full_until);
            }
            if flight.is_empty() && wake.is_none() {
                break;
            }
            let (was_full, tick) = (flight.len() == places, Instant::now() + TICK);
            tokio::select! {
                biased;
                () = &mut stop => {
                    tally.interrupted = true;
                    break;
                }
                Some(outcome) = flight.join_next() => tally.record(ended(outcome), start),
                () = sleep_until(wake.unwrap_or(tick).min(tick).into()) => {}
            }
            if was_full {
                full_until = start.elapsed();
            }
            progress(self.progress(tally.started - flight.len() as u64, start.elapsed()));
        }
        // An answer that has come is counted even after a stop, since it may be a wrong one.
        while let Some(outcome) = flight.try_join_next() {
            tally.record(ended(outcome), start);
        }
        let span = if tally.interrupted {
            start.elapsed()
        } else {
            self.span()
        };
        let due = self
            .pace
            .due_within(span)
            .map_or(0, |due| due.min(self.count()));
        tally.close(span, due.saturating_sub(tally.started), flight.len() as u64);
        flight.shutdown().await;
        tally
    }

    /// When the retrieval `number` is due, unless it is not to start at all.
    fn due(&self, number: u64, now: Duration, full_until: Duration) -> Option<Duration> {
        let is_over = matches!(self.length, Length::Duration(span) if now >= span);
        match self.pace {
            _ if number >= self.count() => None,
            Pace::Closed { .. } => (!is_over).then_some(now),
            // A timer that fires late must not cost the last retrieval its start.
            Pace::Open { rate, .. } => Some(Duration::from_secs_f64(number as f64 / rate))
                .filter(|&due| !is_over || due >= full_until),
        }
    }

    /// The most retrievals that may start.
    fn count(&self) -> u64 {
        match self.length {
            Length::Count(count) => count,
            Length::Duration(span) => self.pace.due_within(span).unwrap_or(u64::MAX),
        }
    }

    /// The least time that a whole run counts as. The last retrieval of an open loop has its full
    /// interval, or a cluster that keeps up would seem to beat the rate.
    fn span(&self) -> Duration {
        match (self.pace, self.length) {
            (_, Length::Duration(span)) => span,
            (Pace::Open { rate, .. }, Length::Count(count)) => {
                Duration::from_secs_f64(count as f64 / rate)
            }
            (Pace::Closed { .. }, Length::Count(_)) => Duration::ZERO,
        }
    }

    fn progress(&self, ended: u64, now: Duration) -> Progress {
        let (done, total) = match self.length {
            Length::Count(count) => (ended, count),
            Length::Duration(span) => (now.min(span).as_millis() as u64, span.as_millis() as u64),
        };
        let stage = self.stage;
        Progress { stage, done, total }
    }
}
