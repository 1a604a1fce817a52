//! The time by which leases, sessions and snapshots age.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use crate::lock;

/// Tells a server how old things are. It only tells the time: waiting for a peer, or for the next
/// look at what has expired, is left to the runtime.
#[derive(Clone, Debug)]
pub enum Clock {
    /// Real time.
    System,
    /// Time that a test moves by hand.
    Paused(PausedClock),
}

impl Clock {
    /// The present moment.
    pub fn now(&self) -> Instant {
        match self {
            Self::System => Instant::now(),
            Self::Paused(paused) => *lock(&paused.0),
        }
    }

    /// The time that has passed since `then`.
    pub fn since(&self, then: Instant) -> Duration {
        self.now().saturating_duration_since(then)
    }
}

/// Stands still until it is advanced. Clones show the same time.
#[derive(Clone, Debug)]
pub struct PausedClock(Arc<Mutex<Instant>>);

impl Default for PausedClock {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }
}

impl PausedClock {
    /// The clock to give a server.
    pub fn clock(&self) -> Clock {
        Clock::Paused(self.clone())
    }

    /// Lets `time` pass.
    pub fn advance(&self, time: Duration) {
        *lock(&self.0) += time;
    }
}
