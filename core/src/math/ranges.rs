//! Cuts loops into stretches that fit a cache or a tile.

use std::ops::Range;

/// Cuts `range` into stretches of `step`, of which the last may be short.
pub(crate) fn stretches(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(step)
        .map(move |start| start..end.min(start + step))
}

/// The part of `range` that `bytes` reaches.
pub(crate) fn clip(bytes: &[u8], range: Range<usize>) -> &[u8] {
    &bytes[range.start.min(bytes.len())..range.end.min(bytes.len())]
}
