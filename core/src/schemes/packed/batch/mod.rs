//! Many slots in one retrieval, by two-choice hashing over `packed`.
//!
//! A column here is a *line* of B slots. Each of two *partitions* deals every line's slots out to B
//! *buckets*, one to each, so a slot lies in two buckets. A bucket is a small table of `packed`, with
//! its own a_c, matrices and masks, and nothing is stored twice.
//!
//! A *pass* asks every bucket of one partition for at most one slot, under one secret and one pair
//! of keys. A query has L passes for each partition, whatever is wanted. The client matches its slots to
//! buckets, at most L to each.
//!
//! The rows of a column are those of bucket 0's slot, then those of bucket 1's, and so on. A row of
//! a sum or of an answer has `packed`'s row for each pass.

mod attacks;
mod deal;
mod matching;
mod prepare;
mod querier;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::querier::{BatchQuerier, Ticket};
use super::{SIZES, noise::Load};
use crate::{
    Layout, Round, Shape, Simd,
    audit::{Evidence, Finding},
    math::{byte_scan::WORD, ring::N},
    schemes::{Preparer, Querier, Scanner, Scheme, SchemeError, Setup, Sizes},
};

/// The ways in which the slots are dealt out.
const PARTITIONS: usize = 2;

/// A bucket's number fits a byte, and so many already take 8 GiB of packing.
const MOST_BUCKETS: u64 = 128;

/// Its packing would take 4 GiB with the fewest buckets.
const LARGEST_SLOT: u64 = 128 << 10;

/// The scheme, with the sizes of one retrieval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    /// B, which is the group size of the table's preparation.
    pub buckets: u64,
    /// L, the passes for each partition.
    pub passes: u64,
    /// The bytes of the table's slots.
    pub slot_size: u64,
}

impl Batch {
    /// The name of its preparation, and so of the builder's flag.
    pub const NOUN: &str = "batch";

    /// More would save little traffic. A larger batch takes several retrievals.
    pub const MOST_PASSES: u64 = 16;

    /// Stands for the scheme where there is no table yet. The planner fits it to one.
    pub const ANY: Self = Self {
        buckets: 4,
        passes: 2,
        slot_size: Layout::SLOT_ALIGN,
    };

    /// Each size of retrieval from a table that was prepared in this `shape`, smallest first.
    pub(crate) fn each_size(layout: &Layout, shape: &Shape) -> impl Iterator<Item = Self> + use<> {
        let (buckets, slot_size) = (shape.group, layout.slot_size());
        (1..=Self::MOST_PASSES).map(move |passes| Self {
            buckets,
            passes,
            slot_size,
        })
    }

    /// The most slots that one retrieval has room for, but with a probability below 2⁻⁴⁰.
    pub fn most_slots(&self) -> u64 {
        matching::most_slots(self.buckets, self.passes)
    }

    fn check(self) -> Result<Self, SchemeError> {
        let is_allowed = (2..=MOST_BUCKETS).contains(&self.buckets)
            && (1..=Self::MOST_PASSES).contains(&self.passes)
            && (1..=LARGEST_SLOT).contains(&self.slot_size)
            && self.slot_size.is_multiple_of(Layout::SLOT_ALIGN);
        is_allowed.then_some(self).ok_or_else(|| {
            SchemeError::Parameters(format!(
                "a batch takes 2 to {MOST_BUCKETS} buckets, 1 to {} passes and slots of up to \
                 {LARGEST_SLOT} bytes, not {}, {} and {}",
                Self::MOST_PASSES,
                self.buckets,
                self.passes,
                self.slot_size
            ))
        })
    }

    /// The passes of both partitions. Partition 0 has the first half of them.
    fn all_passes(&self) -> usize {
        PARTITIONS * self.passes as usize
    }

    /// A *strand* is what one pass asks of one bucket: a `Q_j` for each line.
    fn strands(&self) -> usize {
        self.all_passes() * self.buckets as usize
    }

    fn rows_of_a_slot(&self) -> usize {
        self.slot_size as usize / N
    }

    fn sizes(&self) -> Sizes {
        let (passes, query_column) = (self.all_passes(), self.strands() * WORD);
        Sizes {
            head: passes * SIZES.head,
            query_column,
            loaded_column: query_column + PARTITIONS * self.buckets as usize,
            sum_row: passes * SIZES.sum_row,
            answer_row: passes * SIZES.answer_row,
            row_tile: 1,
            shared_queries: 1,
            prepared_block: PARTITIONS * SIZES.prepared_block,
            ..SIZES
        }
    }
}

/// The bits k that the client sends of each word, in a query of so many `lines`. A bucket is far
/// smaller than its table, so it needs fewer than `packed` does.
fn query_bits(lines: u64) -> usize {
    let serves = |bits: &usize| lines <= 10 << (2 * (bits - 20));
    (20..32).find(serves).unwrap_or(32)
}

/// What the noise of the largest retrieval follows from. One preparation serves all sizes.
fn load(round: &Round) -> Load {
    Load {
        columns: round.columns,
        bits: query_bits(round.columns),
        rows: round.rows * PARTITIONS as u64 * Batch::MOST_PASSES,
    }
}

impl Scheme for Batch {
    fn name(&self) -> &'static str {
        "batch"
    }

    fn summary(&self) -> &'static str {
        "Private, for many keys at once, from a table that was built with --batch"
    }

    fn is_private(&self) -> bool {
        true
    }

    fn preparer(&self) -> Option<&'static dyn Preparer> {
        Some(&prepare::Buckets)
    }

    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError> {
        let scanner = scanner::BatchScanner::new(self.check()?, Simd::current());
        Ok(Arc::new(scanner))
    }

    fn querier(&self, setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError> {
        Ok(Box::new(BatchQuerier::new(*self, setup)?))
    }

    fn columns_to_attack(&self) -> u64 {
        super::attacks::MIN_COLUMNS as u64
    }

    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        let (seed, head) = (evidence.required_seed()?, &evidence.query.head);
        let keys = head.chunks(SIZES.head).map(super::read_keys);
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        Ok(Finding::timed_together(|| {
            attacks::run(self, &seed, &keys, evidence)
        }))
    }
}
