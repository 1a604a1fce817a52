//! How a retrieval views the slots: a hypercube of groups, folded one dimension a round.

use std::{
    fmt,
    ops::{Range, RangeInclusive},
};

use serde::{Deserialize, Serialize};

use crate::{Layout, schemes::Sizes};

/// A group size G and the dimensions x₁ … x_ω.
///
/// Slot `i = g + G·(d₁ + x₁·(d₂ + …))`. Round r selects the digit d_r, and the G slots of the
/// group come back whole. [`Shape::check`] says whether a table allows the shape.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    /// The slots in a column of the first round.
    pub group: u64,
    /// The number of columns that each round chooses from.
    pub dims: Vec<u64>,
}

/// The sizes of one round of a shape under one scheme.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Round {
    /// The columns that the query chooses from.
    pub columns: u64,
    /// The bytes of one column: a group of slots, or an answer of the round before.
    pub column_bytes: u64,
    /// The rows of one answer.
    pub rows: u64,
    /// The bytes of one answer.
    pub answer_bytes: u64,
    /// The slots that one column stands for.
    pub column_slots: u64,
}

/// A shape that a table does not allow.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ShapeError {
    /// There are no rounds, or too many.
    #[error("a retrieval takes 1 to {max} rounds, not {0}", max = Shape::MAX_ROUNDS)]
    Rounds(usize),
    /// The rounds before the last do not fold inside a block.
    #[error(
        "shape {shape} is not allowed: the group size times every dimension but the last must \
         divide the {block_slots} slots of a block"
    )]
    Straddles {
        /// The refused shape.
        shape: Shape,
        /// The slots of a block.
        block_slots: u64,
    },
    /// The last dimension leaves slots out.
    #[error(
        "shape {shape} is not allowed: {slots} slots need a last dimension of {needed} or more"
    )]
    LastDimension {
        /// The refused shape.
        shape: Shape,
        /// The slots of the table.
        slots: u64,
        /// The least last dimension that fits the rest of the shape.
        needed: u64,
    },
    /// The last dimension would have the servers hold a query that is mostly for nothing.
    #[error(
        "shape {shape} is far larger than the {slots} slots; use a last dimension of {} to {}",
        .allowed.start(), .allowed.end()
    )]
    Oversized {
        /// The refused shape.
        shape: Shape,
        /// The slots of the table.
        slots: u64,
        /// The last dimensions that fit the rest of the shape.
        allowed: RangeInclusive<u64>,
    },
    /// A query or an answer is too large to count.
    #[error("shape {0} makes a query or an answer of over 1 PiB")]
    TooLarge(Shape),
    /// No group size goes with the dimensions that a user asked for.
    #[error(
        "{slots} slots in blocks of {block_slots} do not allow the dimensions {}; the nearest that \
         they allow are {}", list(.asked), list(.nearest)
    )]
    Dims {
        /// The refused dimensions.
        asked: Vec<u64>,
        /// Allowed dimensions close to them.
        nearest: Vec<u64>,
        /// The slots of the table.
        slots: u64,
        /// The slots of a block.
        block_slots: u64,
    },
}

impl Shape {
    /// The most rounds in a retrieval.
    pub const MAX_ROUNDS: usize = 8;

    /// The shape with these `inner` dimensions and the last one that covers `layout`.
    pub fn covering(layout: &Layout, group: u64, inner: &[u64]) -> Self {
        let span = inner.iter().fold(group, |n, &x| n.saturating_mul(x));
        let last = layout.slots().div_ceil(span.max(1));
        Self {
            group,
            dims: [inner, &[last]].concat(),
        }
    }

    /// The last dimensions that go with columns of `span` slots. Spare columns let a query have
    /// round sizes, but cost the servers as much memory as real ones, so they are bounded.
    pub(crate) fn last_dims(layout: &Layout, span: u64) -> RangeInclusive<u64> {
        let needed = layout.slots().div_ceil(span);
        needed..=(4 * needed).max(16)
    }

    /// Fails unless every round but the last folds inside a block, and the last covers the slots
    /// without going far beyond them.
    pub fn check(&self, layout: &Layout) -> Result<(), ShapeError> {
        let (&last, inner) = match self.dims.split_last() {
            Some(split) if self.dims.len() <= Self::MAX_ROUNDS => split,
            _ => return Err(ShapeError::Rounds(self.dims.len())),
        };
        let (slots, block_slots) = (layout.slots(), layout.block_slots());
        let span = inner.iter().fold(self.group, |n, &x| n.saturating_mul(x));
        if !block_slots.is_multiple_of(span) {
            let shape = self.clone();
            return Err(ShapeError::Straddles { shape, block_slots });
        }
        match Self::last_dims(layout, span) {
            allowed if last < *allowed.start() => Err(ShapeError::LastDimension {
                shape: self.clone(),
                slots,
                needed: *allowed.start(),
            }),
            allowed if last > *allowed.end() => Err(ShapeError::Oversized {
                shape: self.clone(),
                slots,
                allowed,
            }),
            _ => Ok(()),
        }
    }

    /// Checks the shape, and sizes each of its rounds.
    pub fn rounds(&self, layout: &Layout, sizes: &Sizes) -> Result<Vec<Round>, ShapeError> {
        self.check(layout)?;
        let mut rounds = Vec::with_capacity(self.dims.len());
        let mut column_slots = self.group;
        let mut column_bytes = self.group * layout.slot_size();
        for &columns in &self.dims {
            let rows = (column_bytes * 8).div_ceil(sizes.row_bits);
            let answer_bytes = rows.saturating_mul(sizes.answer_row as u64);
            let query_bytes = columns.saturating_mul(sizes.query_column as u64);
            if answer_bytes.max(query_bytes) > 1 << 50 {
                return Err(ShapeError::TooLarge(self.clone()));
            }
            rounds.push(Round {
                columns,
                column_bytes,
                rows,
                answer_bytes,
                column_slots,
            });
            column_slots = column_slots.saturating_mul(columns);
            column_bytes = answer_bytes;
        }
        Ok(rounds)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} (groups of {})", list(&self.dims), self.group))
    }
}

impl Round {
    /// The column that holds `slot`: its digit in this round.
    pub fn digit(&self, slot: u64) -> u64 {
        slot / self.column_slots % self.columns
    }

    /// The columns that `block` brings to this round, numbered across the whole table.
    pub fn columns_of(&self, layout: &Layout, block: u32) -> Range<u64> {
        let slots = layout.slots_of(block);
        slots.start / self.column_slots..slots.end.div_ceil(self.column_slots)
    }
}

fn list(dims: &[u64]) -> String {
    let dims: Vec<_> = dims.iter().map(u64::to_string).collect();
    dims.join(",")
}
