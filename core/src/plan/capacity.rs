//! What a cluster can take, and how much of it a plan needs.

use serde::{Deserialize, Serialize};

use super::{Parts, Plan, PlanError, Round};
use crate::{Kernels, Mode, wire::ENVELOPE_BYTES};

/// A retrieval goes in one request only if the cluster computes it in about this time.
const ONE_REQUEST_SECONDS: f64 = 5.0;

/// A message in transit is held as received or encoded, and once more as its matrix.
const COPIES_IN_TRANSIT: u64 = 2;

/// The size and the limits that a coordinator publishes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capacity {
    /// The names of the ways to retrieve that it offers.
    pub schemes: Vec<String>,
    /// The live workers.
    pub workers: u32,
    /// Their compute threads.
    pub threads: u32,
    /// The slowest kernels among them, since every query waits for all.
    #[serde(default)]
    pub kernels: Kernels,
    /// The most blocks that one worker sums in a retrieval.
    pub share_blocks: u32,
    /// The largest request body.
    pub body_bytes: u64,
    /// The most memory for one retrieval on the coordinator.
    pub coordinator_bytes: u64,
    /// The most memory for one retrieval on a worker.
    pub worker_bytes: u64,
    /// The most work for one retrieval, in estimated seconds of one core.
    pub work_seconds: f64,
}

impl Capacity {
    /// A cluster of single-threaded workers that has no limits, for planning before there is one.
    pub fn unlimited(workers: u32, blocks: u32) -> Self {
        Self {
            schemes: Mode::names().into_iter().map(String::from).collect(),
            workers,
            threads: workers,
            kernels: Kernels::default(),
            share_blocks: blocks.div_ceil(workers.max(1)),
            body_bytes: u64::MAX,
            coordinator_bytes: u64::MAX,
            worker_bytes: u64::MAX,
            work_seconds: f64::INFINITY,
        }
    }

    /// A capacity that admits only what both clusters admit.
    pub(crate) fn common(&self, other: &Self) -> Self {
        let schemes = self
            .schemes
            .iter()
            .filter(|name| other.schemes.contains(name));
        Self {
            schemes: schemes.cloned().collect(),
            workers: self.workers.max(other.workers),
            threads: self.threads.min(other.threads),
            kernels: self.kernels.max(other.kernels),
            share_blocks: self.share_blocks.max(other.share_blocks),
            body_bytes: self.body_bytes.min(other.body_bytes),
            coordinator_bytes: self.coordinator_bytes.min(other.coordinator_bytes),
            worker_bytes: self.worker_bytes.min(other.worker_bytes),
            work_seconds: self.work_seconds.min(other.work_seconds),
        }
    }

    /// Fails unless the operator offers the way to retrieve that has this `name`.
    pub(super) fn check_offered(&self, name: &'static str) -> Result<(), PlanError> {
        match self.schemes.iter().any(|offered| offered == name) {
            true => Ok(()),
            false => Err(PlanError::TurnedOff(name)),
        }
    }

    fn matrix_bytes(&self) -> u64 {
        self.body_bytes.saturating_sub(ENVELOPE_BYTES)
    }
}

impl Plan {
    /// Fails if a cluster of this `capacity` would refuse the plan even when idle.
    pub fn check(&self, capacity: &Capacity) -> Result<(), PlanError> {
        capacity.check_offered(self.scheme.name())?;
        let sizes = self.sizes();
        let one_column = (sizes.head + sizes.query_column) as u64 + ENVELOPE_BYTES;
        let on_worker = self.worker_bytes(capacity.share_blocks, self.parts(capacity));
        let on_coordinator = self.coordinator_bytes(capacity);
        for (what, needed, limit) in [
            ("request body", one_column, capacity.body_bytes),
            (
                "memory on the coordinator",
                on_coordinator,
                capacity.coordinator_bytes,
            ),
            ("memory on a worker", on_worker, capacity.worker_bytes),
        ] {
            PlanError::check_bytes(what, needed, limit)?;
        }
        if self.work_seconds() > capacity.work_seconds {
            let [needed, limit] =
                [self.work_seconds(), capacity.work_seconds].map(|time| format!("{time:.3} s"));
            return Err(PlanError::Limit {
                what: "work on one core",
                needed,
                limit,
                excess: self.work_seconds() / capacity.work_seconds,
            });
        }
        Ok(())
    }

    /// How a cluster of this `capacity` cuts the session.
    pub fn parts(&self, capacity: &Capacity) -> Parts {
        Parts::of_at_most(capacity.matrix_bytes(), self.shares(capacity), self)
    }

    /// Whether the queries and the answer each fit in one body.
    pub fn fits_one_body(&self, capacity: &Capacity) -> bool {
        self.upload_bytes().max(self.download_bytes()) <= capacity.matrix_bytes()
    }

    /// Whether the retrieval is small and quick enough to go without a session.
    pub fn fits_one_request(&self, capacity: &Capacity) -> bool {
        self.fits_one_body(capacity) && self.cluster_seconds(capacity) <= ONE_REQUEST_SECONDS
    }

    /// The estimated seconds that an idle cluster takes to compute the answer.
    pub(super) fn cluster_seconds(&self, capacity: &Capacity) -> f64 {
        /// The coordinator receives and adds about this many bytes of partial sums a second.
        const MERGE_RATE: f64 = 1e9;
        let sum = self.last_round().rows as f64 * self.sizes().sum_row as f64;
        self.work_seconds() / f64::from(capacity.threads.max(1))
            + sum * f64::from(self.shares(capacity)) / MERGE_RATE
    }

    /// The memory that a session reserves on the coordinator: its queries, its answer, the sums
    /// still open, and the messages on their way to and from each worker.
    pub fn coordinator_bytes(&self, capacity: &Capacity) -> u64 {
        let parts = self.parts(capacity);
        let in_transit = self.bytes_in_transit(parts) * COPIES_IN_TRANSIT;
        let sizes = self.sizes();
        let query = |round: &Round| sizes.head as u64 + round.columns * sizes.query_column as u64;
        let queries: u64 = self.rounds.iter().map(query).sum();
        (queries + self.download_bytes() + self.sum_bytes(parts, Parts::WINDOW))
            .saturating_add(in_transit.saturating_mul(u64::from(self.shares(capacity)) + 1))
    }

    /// The memory that a share of `blocks` blocks reserves on a worker: its queries as received
    /// and as loaded, its folded state, and the sums that it is working on.
    pub fn worker_bytes(&self, blocks: u32, parts: Parts) -> u64 {
        let sizes = self.sizes();
        let blocks = u64::from(blocks.min(self.layout.blocks()));
        let block_slots = self.layout.block_slots().min(self.layout.slots());
        let per_column = (sizes.query_column + sizes.loaded_column) as u64;
        let legs = self.legs(blocks as usize) as u64;
        let mut bytes = (self.bytes_in_transit(parts))
            .saturating_mul(COPIES_IN_TRANSIT + 1)
            .saturating_add(
                (legs - 1).saturating_mul(self.sum_bytes(parts, Parts::IN_FLIGHT as u64)),
            );
        // Each leg keeps the head as it came and as it is loaded, which is up to twice as large.
        bytes = bytes.saturating_add(legs * 3 * sizes.head as u64);
        for (number, round) in self.rounds.iter().enumerate() {
            let block_columns = block_slots.div_ceil(round.column_slots);
            let is_last = number + 1 == self.rounds.len();
            let columns = if is_last {
                blocks * block_columns
            } else {
                round.columns
            };
            bytes = bytes.saturating_add(columns.saturating_mul(per_column));
            if number > 0 {
                // A block's state is held twice while its tiles are joined.
                let states = blocks + blocks.min(Parts::IN_FLIGHT as u64);
                let state = (states * block_columns).saturating_mul(round.column_bytes);
                bytes = bytes.saturating_add(state);
            }
        }
        bytes
    }

    /// The most runs that a worker cuts its `blocks` into for the last round. It sums each *leg*
    /// apart, so a tile keeps enough rows to be fast, and a query can join a scan that has begun.
    pub fn legs(&self, blocks: usize) -> usize {
        /// A leg computes for this long for each byte of its sum, so adding the sums costs little.
        const SECONDS_PER_BYTE: f64 = 60e-9;
        const MOST: usize = 8;
        let block_columns = self
            .layout
            .block_slots()
            .div_ceil(self.last_round().column_slots);
        // Not this plan's kernels: a coordinator and every worker must count the same legs.
        let row_seconds =
            block_columns as f64 * blocks as f64 * self.scanner.costs().accumulate_row;
        let legs = row_seconds / (self.sizes().sum_row as f64 * SECONDS_PER_BYTE);
        (legs as usize).min(blocks).clamp(1, MOST)
    }

    fn shares(&self, capacity: &Capacity) -> u32 {
        capacity.workers.clamp(1, self.blocks())
    }

    /// The bytes of the largest part of a query, with the head.
    pub fn query_part_bytes(&self, parts: Parts) -> u64 {
        let sizes = self.sizes();
        let widest = self
            .rounds
            .iter()
            .map(|round| round.columns)
            .max()
            .unwrap_or(0);
        sizes.head as u64 + parts.columns.get().min(widest) * sizes.query_column as u64
    }

    /// The most matrix bytes that are on their way to or from one worker.
    fn bytes_in_transit(&self, parts: Parts) -> u64 {
        self.query_part_bytes(parts)
            .max(self.sum_bytes(parts, Parts::IN_FLIGHT as u64))
    }

    /// The bytes of the first `count` parts of a partial sum.
    fn sum_bytes(&self, parts: Parts, count: u64) -> u64 {
        let rows = parts
            .rows
            .get()
            .saturating_mul(count)
            .min(self.last_round().rows);
        rows.saturating_mul(self.sizes().sum_row as u64)
    }
}
