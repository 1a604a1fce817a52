//! The scan that multiplies signed bytes by 32-bit words: `sum[r] = Σ_j X^j[r]·Q_j` modulo 2³².
//!
//! It does so little with each byte that it runs at the speed of memory.

pub(crate) mod kernel;

use std::{array, ops::Range};

use kernel::TILE;
pub(crate) use kernel::dot;

use super::ranges::{clip, stretches};
use crate::{
    Aligned, Simd,
    schemes::{Column, QueryRun, SchemeError, checks::check_whole},
};

/// The bytes of a `Q_j`, and of a row of a sum. Both are little-endian.
pub(crate) const WORD: usize = size_of::<u32>();

/// The most rows in one pass over the columns, so that their sums stay in the cache.
const PASS: usize = 32768;

/// A query, and the sum that the scan adds its products to.
pub(crate) struct WordSum<'a> {
    /// A word for each column.
    pub(crate) query: &'a [u32],
    /// A word for each row, at any alignment.
    pub(crate) sum: &'a mut [u8],
}

/// The words of all `runs` of the query that an error calls `what`.
pub(crate) fn load(what: &str, runs: &[QueryRun<'_>]) -> Result<Vec<u32>, SchemeError> {
    let mut query = Vec::with_capacity(runs.iter().map(|run| run.bytes.len() / WORD).sum());
    for run in runs {
        check_whole(what, run.bytes, WORD)?;
        query.extend(words(run.bytes));
    }
    Ok(query)
}

/// Adds these `rows` to every one of `sums`, and reads the columns once for all of them.
pub(crate) fn accumulate(
    simd: Simd,
    columns: &[Column<'_>],
    rows: Range<usize>,
    sums: &mut [WordSum<'_>],
) {
    for stretch in stretches(rows.clone(), PASS) {
        let skipped = stretch.start - rows.start;
        // A few queries wait on memory, which serves few streams best. More wait on arithmetic,
        // and more columns at a time load and store their sums less often.
        match sums.len() {
            0 => {}
            1..4 => pass::<8>(simd, columns, stretch, skipped, sums),
            4.. => pass::<16>(simd, columns, stretch, skipped, sums),
        }
    }
}

/// Adds `rows` to the sums, of which the first `skipped` rows are done, `WIDTH` columns at a time.
fn pass<const WIDTH: usize>(
    simd: Simd,
    columns: &[Column<'_>],
    rows: Range<usize>,
    skipped: usize,
    sums: &mut [WordSum<'_>],
) {
    let queries: Vec<&[u32]> = sums.iter().map(|one| &one.query[..columns.len()]).collect();
    let band = |first: usize| -> [&[u8]; WIDTH] {
        let column = |j| columns.get(first + j).map_or(&[][..], |c: &Column| c.raw);
        array::from_fn(|j| clip(column(j), rows.clone()))
    };
    let mut totals = Aligned::<u32>::zeroed(rows.len().next_multiple_of(TILE) * queries.len());
    let mut factors = vec![[0; WIDTH]; queries.len()];
    for first in (0..columns.len()).step_by(WIDTH) {
        for (factors, query) in factors.iter_mut().zip(&queries) {
            *factors = array::from_fn(|j| query.get(first + j).copied().unwrap_or(0));
            kernel::arrange(simd, factors);
        }
        let (now, next) = (band(first), band(first + WIDTH));
        let totals = bytemuck::cast_slice_mut(&mut totals);
        kernel::multiply(simd, &now, &next, &factors, totals);
    }

    let places = kernel::places(simd);
    let tiles = totals.as_chunks::<TILE>().0;
    for (index, one) in sums.iter_mut().enumerate() {
        let sum = &mut one.sum[skipped * WORD..][..rows.len() * WORD];
        let tiles = tiles.iter().skip(index).step_by(queries.len());
        for (sum, tile) in sum.chunks_mut(TILE * WORD).zip(tiles) {
            add(sum, places.iter().map(|&place| tile[place]));
        }
    }
}

/// Adds `terms` to the words of `sum`.
pub(crate) fn add(sum: &mut [u8], terms: impl Iterator<Item = u32>) {
    for (word, term) in sum.as_chunks_mut::<WORD>().0.iter_mut().zip(terms) {
        *word = u32::from_le_bytes(*word).wrapping_add(term).to_le_bytes();
    }
}

/// The whole words of `bytes`.
pub(crate) fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    let words = bytes.as_chunks::<WORD>().0;
    words.iter().map(|&word| u32::from_le_bytes(word))
}
