//! What a retrieval costs, and which scheme and shape cost least.
//!
//! Everything here is a pure function of public facts. The coordinator admits retrievals with the
//! same [`Plan::check`] that the planner uses, so the planner picks nothing that would be refused.

mod capacity;
mod parts;
mod planner;
mod shape;
mod shapes;
mod sum;

use std::{fmt, ops::Range, sync::Arc};

use bytesize::ByteSize;
pub use capacity::Capacity;
pub use parts::Parts;
pub use planner::{Candidate, Offer, Planner, ShapeChoice, Strategy};
pub use shape::{Round, Shape, ShapeError};

use crate::{
    Kernels, Layout, SchemeSpec,
    schemes::{Costs, Scanner, SchemeError, Sizes},
};

/// Why a retrieval cannot run.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// The table does not allow the shape.
    #[error(transparent)]
    Shape(#[from] ShapeError),
    /// The scheme does not allow the parameters or the shape.
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    /// The operator does not offer the scheme.
    #[error("the operator has turned {0} off")]
    TurnedOff(&'static str),
    /// The scheme needs something prepared that the table lacks.
    #[error("{scheme} needs its {noun}, and this snapshot has none; {advice}")]
    NotPrepared {
        /// The scheme's name.
        scheme: &'static str,
        /// What it needs.
        noun: &'static str,
        /// How to get that, or why the table cannot have it.
        advice: String,
    },
    /// The retrieval exceeds a limit.
    #[error("this retrieval needs {needed} of {what}, and the limit is {limit}")]
    Limit {
        /// What there is too little of.
        what: &'static str,
        /// How much it needs.
        needed: String,
        /// How much it may have.
        limit: String,
        /// The first over the second.
        excess: f64,
    },
}

impl PlanError {
    /// Fails if the bytes `needed` of `what` exceed their `limit`.
    pub(crate) fn check_bytes(what: &'static str, needed: u64, limit: u64) -> Result<(), Self> {
        if needed <= limit {
            return Ok(());
        }
        let excess = needed as f64 / limit as f64;
        let [needed, limit] = [needed, limit].map(|bytes| ByteSize(bytes).to_string());
        Err(Self::Limit {
            what,
            needed,
            limit,
            excess,
        })
    }
}

/// A scheme and a shape that go together on one table, and their sizes.
#[derive(Clone)]
pub struct Plan {
    layout: Layout,
    scheme: SchemeSpec,
    shape: Shape,
    scanner: Arc<dyn Scanner>,
    rounds: Vec<Round>,
    kernels: Kernels,
}

impl Plan {
    /// Fails if the table or the scheme does not allow the shape.
    pub fn new(layout: Layout, scheme: SchemeSpec, shape: Shape) -> Result<Self, PlanError> {
        let scanner = scheme.scheme().scanner()?;
        let rounds = shape.rounds(&layout, &scanner.sizes())?;
        scanner.check_rounds(&rounds)?;
        Ok(Self {
            layout,
            scheme,
            shape,
            scanner,
            rounds,
            kernels: Kernels::default(),
        })
    }

    /// The same, with the times of workers that run these `kernels`.
    pub fn on(self, kernels: Kernels) -> Self {
        Self { kernels, ..self }
    }

    /// The time that each step takes.
    pub fn costs(&self) -> Costs {
        self.scanner.costs().with(self.kernels)
    }

    /// The table's sizes.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The scheme.
    pub fn scheme(&self) -> SchemeSpec {
        self.scheme
    }

    /// The shape.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The part of the scheme that runs on the cluster.
    pub fn scanner(&self) -> &Arc<dyn Scanner> {
        &self.scanner
    }

    /// The scheme's sizes.
    pub fn sizes(&self) -> Sizes {
        self.scanner.sizes()
    }

    /// The most slots that one retrieval fetches.
    pub fn most_slots(&self) -> u64 {
        match self.scheme {
            SchemeSpec::Batch(batch) => batch.most_slots(),
            _ => 1,
        }
    }

    /// The rounds, of which there is at least one.
    pub fn rounds(&self) -> &[Round] {
        &self.rounds
    }

    /// The round whose partial sums the coordinator adds.
    pub fn last_round(&self) -> &Round {
        &self.rounds[self.rounds.len() - 1]
    }

    /// The blocks that a retrieval sums: the table's own, and after them any prepared ones.
    pub fn blocks(&self) -> u32 {
        self.layout.blocks() + self.prepared_blocks()
    }

    /// The prepared blocks that a retrieval sums.
    pub fn prepared_blocks(&self) -> u32 {
        match self.sizes().prepared_block {
            0 => 0,
            _ => self.last_round().rows.min(Layout::MAX_BLOCKS + 1) as u32,
        }
    }

    /// The row of the answer that `block` adds to, if it is a prepared one.
    pub fn prepared_row(&self, block: u32) -> Option<u64> {
        block.checked_sub(self.layout.blocks()).map(u64::from)
    }

    /// The columns of `round`'s query that a worker needs for these `blocks`, as ascending runs:
    /// all of them in an inner round, and the blocks' own in the last. A prepared block has none.
    pub fn query_columns(&self, round: usize, blocks: &[u32]) -> Vec<Range<u64>> {
        if round + 1 < self.rounds.len() {
            return std::iter::once(0..self.rounds[round].columns).collect();
        }
        let own = blocks.iter().filter(|&&block| block < self.layout.blocks());
        own.map(|&block| self.last_round().columns_of(&self.layout, block))
            .collect()
    }

    /// The bytes in which a client sends `count` columns of `round`'s query.
    pub fn wire_bytes(&self, round: &Round, count: u64) -> u64 {
        count
            .saturating_mul(self.scanner.wire_bits(round.columns))
            .div_ceil(8)
    }

    /// The bytes of all rounds' queries, as the client sends them.
    pub fn upload_bytes(&self) -> u64 {
        let head = self.sizes().head as u64;
        let bytes = |round: &Round| head + self.wire_bytes(round, round.columns);
        self.rounds.iter().map(bytes).sum()
    }

    /// The bytes of the answer.
    pub fn download_bytes(&self) -> u64 {
        self.last_round().answer_bytes
    }

    /// The estimated seconds that one core takes to run `round` over the whole table.
    pub fn round_seconds(&self, round: &Round) -> f64 {
        let costs = self.costs();
        let columns = self.layout.slots().div_ceil(round.column_slots);
        let sums = columns.div_ceil(round.columns);
        round.rows as f64 * (columns as f64 * costs.accumulate_row + sums as f64 * costs.finish_row)
            + round.columns as f64 * costs.load_column
            + f64::from(self.prepared_blocks()) * costs.accumulate_prepared
    }

    /// The estimated seconds that one core takes to run every round.
    pub fn work_seconds(&self) -> f64 {
        self.rounds
            .iter()
            .map(|round| self.round_seconds(round))
            .sum()
    }

    /// The estimated seconds that the client takes to make the queries and decode one slot.
    fn client_seconds(&self) -> f64 {
        let (sizes, costs) = (self.sizes(), self.scanner.costs());
        let mut bytes = self.layout.slot_size();
        let mut seconds = 0.0;
        for round in &self.rounds {
            let rows = (bytes * 8).div_ceil(sizes.row_bits);
            seconds += costs.query_head
                + round.columns as f64 * costs.query_column
                + rows as f64 * costs.decode_row;
            bytes = rows * sizes.answer_row as u64;
        }
        seconds
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in shape {}", self.scheme, self.shape)
    }
}
