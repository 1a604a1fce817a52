//! What a caller can ask of a run, and what it hears back meanwhile.

use std::{num::NonZeroU64, ops::RangeInclusive, time::Duration};

use cbpir_client::Mode;
use serde::Serialize;

use crate::Limits;

const PLACES: RangeInclusive<usize> = 1..=10_000;
const MOST_KEYS: u64 = 100_000;
const RATES: RangeInclusive<f64> = 0.001..=1e6;
const DURATIONS: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_hours(365 * 24);

/// When retrievals start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "loop", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Pace {
    /// One starts whenever another ends.
    Closed {
        /// How many run at once, from 1 to 10,000.
        concurrency: usize,
    },
    /// They fall due at even intervals, however the cluster fares.
    Open {
        /// How many fall due in a second, from 0.001 to a million.
        rate: f64,
        /// The most that run at once, from 1 to 10,000. The others wait, which counts as latency.
        max_in_flight: usize,
    },
}

impl Pace {
    /// The most retrievals that run at once.
    pub(crate) fn places(self) -> usize {
        match self {
            Self::Closed { concurrency } => concurrency,
            Self::Open { max_in_flight, .. } => max_in_flight,
        }
    }

    /// How many retrievals fall due before the time `span`, if they keep to a schedule.
    pub(crate) fn due_within(self, span: Duration) -> Option<u64> {
        // Without the margin, rounding would give 1.1 seconds at 100 a second a 111th retrieval.
        match self {
            Self::Closed { .. } => None,
            Self::Open { rate, .. } => {
                Some((span.as_secs_f64() * rate * (1.0 - 1e-15)).ceil() as u64)
            }
        }
    }
}

/// When retrievals stop starting. Those under way are then waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Length {
    /// After this time, of a millisecond to a year.
    Duration(Duration),
    /// After this many.
    Count(u64),
}

/// The choices of a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// When retrievals start.
    pub(crate) pace: Pace,
    /// When they stop starting.
    pub(crate) length: Length,
    /// The scheme. It replaces the client's.
    pub mode: Mode,
    /// The keys of each lookup. With several, all of it is timed, and nothing can be prepared.
    pub keys: NonZeroU64,
    /// The retrievals that are made one by one before the clock starts.
    pub warm_up: u64,
    /// The bytes of memory to fill with queries before the clock starts, at most.
    pub prepare: Option<u64>,
    /// One answer in this many is decoded and checked, starting with the first.
    pub check_every: NonZeroU64,
    /// The seed of a generated database, whose records are then compared with their originals.
    pub seed: Option<u64>,
    /// What the run must stay within.
    pub limits: Limits,
}

impl Options {
    /// A private scheme, two retrievals of warm-up, nothing prepared, and every checksum checked.
    pub fn new(pace: Pace, length: Length) -> Self {
        Self {
            pace,
            length,
            mode: Mode::Auto,
            keys: NonZeroU64::MIN,
            warm_up: 2,
            prepare: None,
            check_every: NonZeroU64::MIN,
            seed: None,
            limits: Limits::default(),
        }
    }

    /// The retrievals to tell the planner of: `u64::MAX` if their number depends on the speed.
    pub fn expected_queries(&self) -> u64 {
        self.retrievals(None).saturating_mul(self.keys.get())
    }

    /// How many retrievals the run will make. For a closed loop of some duration that is a generous
    /// guess from the time of one `exchange` with the idle cluster, or else `u64::MAX`.
    pub(crate) fn retrievals(&self, exchange: Option<Duration>) -> u64 {
        let span = match self.length {
            Length::Count(count) => return count,
            Length::Duration(span) => span,
        };
        let guess = |one| (2.0 * span.div_duration_f64(one)).ceil() * self.pace.places() as f64;
        let guess = exchange.map_or(u64::MAX, |one| guess(one) as u64);
        self.pace.due_within(span).unwrap_or(guess)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let fault = match (self.pace, self.length) {
            (Pace::Open { rate, .. }, _) if !RATES.contains(&rate) => {
                "the rate must be from 0.001 to 1000000 a second"
            }
            (pace, _) if !PLACES.contains(&pace.places()) => {
                "the retrievals that run at once must number from 1 to 10000"
            }
            (_, Length::Duration(span)) if !DURATIONS.contains(&span) => {
                "the duration must be from 1ms to 365 days"
            }
            (_, Length::Count(0)) => "the count must be 1 or more",
            _ if self.keys.get() > MOST_KEYS => "a lookup may have up to 100000 keys",
            _ if self.keys.get() > 1 && (self.prepare.is_some() || self.check_every.get() > 1) => {
                "a lookup of several keys is one call, so it cannot be prepared or left unchecked"
            }
            _ => return Ok(()),
        };
        Err(fault.into())
    }
}

/// A step of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Retrieving before the clock starts.
    WarmUp,
    /// Making queries beforehand.
    Prepare,
    /// The measured part.
    Measure,
}

impl Stage {
    /// A word or two for a progress bar.
    pub fn label(self) -> &'static str {
        match self {
            Self::WarmUp => "warming up",
            Self::Prepare => "preparing queries",
            Self::Measure => "measuring",
        }
    }
}

/// How far a [`Stage`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The step.
    pub stage: Stage,
    /// The retrievals, queries or milliseconds that are behind it.
    pub done: u64,
    /// As many in all.
    pub total: u64,
}
