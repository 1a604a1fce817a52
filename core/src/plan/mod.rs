//! What a retrieval costs, and which scheme and shape cost least.
//!
//! Everything here is a pure function of public facts. The coordinator admits retrievals with the
//! same [`Plan::check`] that the planner uses, so the planner picks nothing that would be refused.

mod capacity;
mod parts;
mod planner;
mod shapes;

use std::{fmt, ops::Range, sync::Arc};

use bytesize::ByteSize;
pub use capacity::Capacity;
pub use parts::Parts;
pub use planner::{Candidate, HintOffer, Planner, ShapeChoice};

use crate::{
    Layout, Round, SchemeSpec, Shape, ShapeError,
    scheme::{SchemeError, Server, Sizes},
};

/// Why a retrieval cannot run.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// The snapshot does not allow the shape.
    #[error(transparent)]
    Shape(#[from] ShapeError),
    /// The scheme does not allow the parameters or the shape.
    #[error(transparent)]
    Scheme(#[from] SchemeError),
    /// The operator does not offer the scheme.
    #[error("the operator has turned {0} off")]
    TurnedOff(&'static str),
    /// The scheme needs a hint that the snapshot lacks.
    #[error("{0} needs a hint, and this snapshot has none; `cbpir build --hint` adds one")]
    NoHint(&'static str),
    /// The retrieval exceeds a limit.
    #[error("this retrieval needs {needed} of {what}, and the limit is {limit}")]
    #[non_exhaustive]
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
    #[doc(hidden)]
    pub fn check_bytes(what: &'static str, needed: u64, limit: u64) -> Result<(), Self> {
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

/// A scheme and a shape that go together on one snapshot, and their sizes.
#[derive(Clone)]
pub struct Plan {
    layout: Layout,
    scheme: SchemeSpec,
    shape: Shape,
    server: Arc<dyn Server>,
    rounds: Vec<Round>,
}

impl Plan {
    /// Fails if the snapshot or the scheme does not allow the shape.
    pub fn new(layout: Layout, scheme: SchemeSpec, shape: Shape) -> Result<Self, PlanError> {
        let server = scheme.server()?;
        let rounds = shape.rounds(&layout, &server.sizes())?;
        server.check_rounds(&rounds)?;
        Ok(Self {
            layout,
            scheme,
            shape,
            server,
            rounds,
        })
    }

    /// The snapshot's sizes.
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

    /// The scheme's server half.
    #[doc(hidden)]
    pub fn server(&self) -> &Arc<dyn Server> {
        &self.server
    }

    /// The scheme's sizes.
    #[doc(hidden)]
    pub fn sizes(&self) -> Sizes {
        self.server.sizes()
    }

    /// The rounds, of which there is at least one.
    #[doc(hidden)]
    pub fn rounds(&self) -> &[Round] {
        &self.rounds
    }

    /// The round whose partial sums the coordinator adds.
    #[doc(hidden)]
    pub fn last_round(&self) -> &Round {
        &self.rounds[self.rounds.len() - 1]
    }

    /// The columns of `round`'s query that a worker needs for these `blocks`, as ascending runs:
    /// all of them in an inner round, and the blocks' own in the last.
    #[doc(hidden)]
    pub fn query_columns(&self, round: usize, blocks: &[u32]) -> Vec<Range<u64>> {
        if round + 1 < self.rounds.len() {
            return std::iter::once(0..self.rounds[round].columns).collect();
        }
        blocks
            .iter()
            .map(|&block| self.last_round().columns_of(&self.layout, block))
            .collect()
    }

    /// The bytes of all rounds' queries.
    pub fn upload_bytes(&self) -> u64 {
        let sizes = self.sizes();
        let bytes = |round: &Round| sizes.head as u64 + round.columns * sizes.query_column as u64;
        self.rounds.iter().map(bytes).sum()
    }

    /// The bytes of the answer.
    pub fn download_bytes(&self) -> u64 {
        self.last_round().answer_bytes
    }

    /// The estimated seconds that one core takes to run `round` over the whole snapshot.
    #[doc(hidden)]
    pub fn round_seconds(&self, round: &Round) -> f64 {
        let costs = self.server.costs();
        let columns = self.layout.slots().div_ceil(round.column_slots);
        let sums = columns.div_ceil(round.columns);
        round.rows as f64 * (columns as f64 * costs.accumulate_row + sums as f64 * costs.finish_row)
            + round.columns as f64 * costs.prepare_column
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
        let (sizes, costs) = (self.sizes(), self.server.costs());
        let mut bytes = self.layout.slot_size();
        let mut seconds = 0.0;
        for round in &self.rounds {
            let rows = (bytes * 8).div_ceil(sizes.row_bits);
            seconds += round.columns as f64 * costs.query_column + rows as f64 * costs.decode_row;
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
