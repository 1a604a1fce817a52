//! What a lookup costs.

use serde::Serialize;

/// What a lookup cost. Bytes are those of the matrices, without HTTP and field names.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The name of the snapshot that answered.
    pub snapshot: String,
    /// The keys or records that were looked up.
    pub keys: u64,
    /// The scheme's name, or "download". Like the shape, it is that of the base table.
    pub scheme: &'static str,
    /// Whether the wanted entry stayed hidden from each operator.
    pub private: bool,
    /// Whether the result was checked against the signature of a trusted key.
    pub verified: bool,
    /// The number of rounds.
    pub rounds: usize,
    /// The slots in a group.
    pub group: u64,
    /// The columns of each round.
    pub dims: Vec<u64>,
    /// The bytes of the snapshot's tables.
    pub database_bytes: u64,
    /// The queries sent.
    pub upload_bytes: u64,
    /// The answers fetched.
    pub download_bytes: u64,
    /// What was downloaded this time and is kept, such as an index, a hint or a whole table.
    pub setup_bytes: u64,
    /// Planning, and fetching or checking what is kept.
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
    /// What changes no other costs when it is added to them.
    pub(super) fn no_cost() -> Self {
        Self {
            private: true,
            verified: true,
            ..Self::default()
        }
    }

    /// Adds the keys, the bytes and the times of `other`. The sum is private, or verified, only if both were.
    pub fn add(&mut self, other: &Self) {
        self.private &= other.private;
        self.verified &= other.verified;
        self.keys += other.keys;
        self.upload_bytes += other.upload_bytes;
        self.download_bytes += other.download_bytes;
        self.setup_bytes += other.setup_bytes;
        self.setup_seconds += other.setup_seconds;
        self.query_seconds += other.query_seconds;
        self.server_seconds += other.server_seconds;
        self.decode_seconds += other.decode_seconds;
        self.total_seconds += other.total_seconds;
    }

    /// Adds `seconds` to the total, and returns them for the caller to add to their stage.
    pub(super) fn spend(&mut self, seconds: f64) -> f64 {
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
