//! The lattice schemes, XPIR and SimplePIR, which hide the index from a single operator.
//!
//! In both, `Q_j` encrypts 1 for the wanted column and 0 for every other, under a secret that is
//! drawn for one round of one retrieval. `docs/schemes.md` gives the parameters, and
//! `docs/protocol.md` the bytes.

pub(crate) mod audit;
mod noise;
pub mod simplepir;
mod stream;
#[cfg(test)]
mod tests;
pub mod xpir;

use std::ops::Range;

use noise::MAX_FAILURE_LOG2;

use crate::{
    ranges::stretches,
    scheme::{SchemeError, Sizes},
};

/// What the public vectors or polynomials `a_j` are expanded from.
pub type Seed = [u8; 32];

/// Fails unless `bytes` is a whole number of items of `size` bytes.
fn check_whole(what: &str, bytes: &[u8], size: usize) -> Result<(), SchemeError> {
    if bytes.len().is_multiple_of(size) {
        return Ok(());
    }
    Err(SchemeError::Malformed(format!(
        "{what} has {} bytes, which is not a multiple of {size}",
        bytes.len()
    )))
}

/// Fails unless `bytes` has this `size`.
fn check_size(what: &str, bytes: &[u8], size: u64) -> Result<(), SchemeError> {
    if bytes.len() as u64 == size {
        return Ok(());
    }
    Err(SchemeError::Malformed(format!(
        "{what} has {} bytes where {size} were expected",
        bytes.len()
    )))
}

/// Fails unless `other` is the same whole rows of a partial sum as `sum`.
fn check_sums(sizes: &Sizes, sum: &[u8], other: &[u8]) -> Result<(), SchemeError> {
    check_size("a partial sum", other, sum.len() as u64)?;
    check_whole("a partial sum", other, sizes.sum_row)
}

/// Fails unless `rows` is as long as the rows of an answer that hold `bytes` of a column.
fn check_answer(sizes: &Sizes, rows: &[u8], bytes: &Range<u64>) -> Result<(), SchemeError> {
    if bytes.start > bytes.end || bytes.end > u64::MAX / 64 {
        let message = format!("{bytes:?} is not a range of a column's bytes");
        return Err(SchemeError::Malformed(message));
    }
    let wanted = sizes.rows_of(bytes);
    let size = (wanted.end - wanted.start) * sizes.answer_row as u64;
    check_size("the answer", rows, size)
}

/// The part of `range` that `bytes` reaches.
fn clip(bytes: &[u8], range: Range<usize>) -> &[u8] {
    &bytes[range.start.min(bytes.len())..range.end.min(bytes.len())]
}
