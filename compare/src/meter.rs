//! Turns the progress of many steps into that of the whole measurement.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

/// A stretch of the whole measurement's progress.
pub(crate) struct Meter {
    report: Arc<dyn Fn(u64) + Send + Sync>,
    start: u64,
    length: u64,
}

impl Meter {
    /// An empty stretch at the start of `total` units.
    pub(crate) fn new(total: u64, progress: impl Fn(u64, u64) + Send + Sync + 'static) -> Self {
        // Repeated runs cover one stretch several times, and the bar must not go back.
        let furthest = AtomicU64::new(0);
        let onward = move |done| furthest.fetch_max(done, Ordering::Relaxed).max(done);
        Self {
            report: Arc::new(move |done| progress(onward(done), total)),
            start: 0,
            length: 0,
        }
    }

    /// Moves on to the next `length` units.
    pub(crate) fn advance(&mut self, length: u64) {
        (self.start, self.length) = (self.start + self.length, length);
    }

    /// The stretch between two percentages of this one.
    pub(crate) fn part(&self, from: u64, to: u64) -> Self {
        Self {
            report: self.report.clone(),
            start: self.start + self.length * from / 100,
            length: self.length * (to - from) / 100,
        }
    }

    pub(crate) fn show(&self, done: u64, total: u64) {
        let share = done as f64 / total.max(1) as f64;
        (self.report)(self.start + (self.length as f64 * share) as u64);
    }
}
