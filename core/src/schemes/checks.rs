//! Checks of the sizes that every scheme is handed from the network.

use std::ops::Range;

use super::{SchemeError, Sizes};

/// Fails unless `bytes` is a whole number of items of `size` bytes.
pub(crate) fn check_whole(what: &str, bytes: &[u8], size: usize) -> Result<(), SchemeError> {
    if bytes.len().is_multiple_of(size) {
        return Ok(());
    }
    Err(SchemeError::Malformed(format!(
        "{what} has {} bytes, which is not a multiple of {size}",
        bytes.len()
    )))
}

/// Fails unless `bytes` has this `size`.
pub(crate) fn check_size(what: &str, bytes: &[u8], size: u64) -> Result<(), SchemeError> {
    if bytes.len() as u64 == size {
        return Ok(());
    }
    Err(SchemeError::Malformed(format!(
        "{what} has {} bytes where {size} were expected",
        bytes.len()
    )))
}

/// Fails unless `other` is the same whole rows of a partial sum as `sum`.
pub(crate) fn check_sums(sizes: &Sizes, sum: &[u8], other: &[u8]) -> Result<(), SchemeError> {
    check_size("a partial sum", other, sum.len() as u64)?;
    check_whole("a partial sum", other, sizes.sum_row)
}

/// Fails unless `rows` is as long as the rows of an answer that hold `bytes` of a column.
pub(crate) fn check_answer(
    sizes: &Sizes,
    rows: &[u8],
    bytes: &Range<u64>,
) -> Result<(), SchemeError> {
    if bytes.start > bytes.end || bytes.end > u64::MAX / 64 {
        let message = format!("{bytes:?} is not a range of a column's bytes");
        return Err(SchemeError::Malformed(message));
    }
    let wanted = sizes.rows_of(bytes);
    let size = (wanted.end - wanted.start) * sizes.answer_row as u64;
    check_size("the answer", rows, size)
}
