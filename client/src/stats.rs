//! What a retrieval costs.

use std::time::Instant;

use cbpir_core::plan::Plan;
use serde::Serialize;

use crate::snapshot::Snapshot;

/// What a retrieval cost. Bytes are those of the matrices, without HTTP and field names.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The scheme's name.
    pub scheme: &'static str,
    /// Whether the wanted entry stayed hidden from each operator.
    pub private: bool,
    /// The number of rounds.
    pub rounds: usize,
    /// The slots in a group.
    pub group: u64,
    /// The columns of each round.
    pub dims: Vec<u64>,
    /// The bytes of the snapshot, all of which the cluster scanned.
    pub database_bytes: u64,
    /// The queries sent.
    pub upload_bytes: u64,
    /// The answers fetched.
    pub download_bytes: u64,
    /// The index and hint fetched this time.
    pub setup_bytes: u64,
    /// Planning, and fetching or verifying the index and hint.
    pub setup_seconds: f64,
    /// Making the queries.
    pub query_seconds: f64,
    /// Waiting for the cluster, with the transfers.
    pub server_seconds: f64,
    /// Decoding the answer.
    pub decode_seconds: f64,
    /// All four stages.
    pub total_seconds: f64,
}

impl Stats {
    /// The cost of a retrieval that has done its setup since `start`.
    pub(crate) fn after_setup(snapshot: &Snapshot, plan: &Plan, start: Instant) -> Self {
        let mut stats = Self {
            scheme: plan.scheme().name(),
            private: snapshot.operators.options.mode.is_private(),
            rounds: plan.rounds().len(),
            group: plan.shape().group,
            dims: plan.shape().dims.clone(),
            database_bytes: plan.layout().bytes(),
            setup_bytes: snapshot.take_setup_bytes(),
            ..Self::default()
        };
        stats.setup_seconds = stats.spend(start);
        stats
    }

    /// Adds the bytes and the times of `other`. The sum is private only if both were.
    pub fn add(&mut self, other: &Self) {
        self.private &= other.private;
        self.upload_bytes += other.upload_bytes;
        self.download_bytes += other.download_bytes;
        self.setup_bytes += other.setup_bytes;
        self.setup_seconds += other.setup_seconds;
        self.query_seconds += other.query_seconds;
        self.server_seconds += other.server_seconds;
        self.decode_seconds += other.decode_seconds;
        self.total_seconds += other.total_seconds;
    }

    /// Returns the time since `start`, which it has added to the total.
    pub(crate) fn spend(&mut self, start: Instant) -> f64 {
        let seconds = start.elapsed().as_secs_f64();
        self.total_seconds += seconds;
        seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_leaking_retrieval_makes_the_sum_leak() {
        let stats = |private| Stats {
            private,
            ..Stats::default()
        };
        let mut sum = stats(true);
        for (added, expected) in [(true, true), (false, false), (true, false)] {
            sum.add(&stats(added));
            assert_eq!(sum.private, expected);
        }
    }
}
