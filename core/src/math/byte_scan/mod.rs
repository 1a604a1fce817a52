//! The scan that multiplies signed bytes by 32-bit words: `sum[r] = Σ_j X^j[r]·Q_j` modulo 2³².
//!
//! For one query it does so little with each byte that it runs at the speed of memory. For several
//! it is a product of matrices, and runs at the speed of the multiplier.

pub(crate) mod kernel;

use std::ops::Range;

pub(crate) use kernel::dot;
use kernel::{DEPTH, Factors, Panel, Quads, STREAMS, TILE};

use super::ranges::{clip, stretches};
use crate::{
    Aligned, Simd,
    schemes::{Pace, QueryRun, SchemeError, checks::check_whole},
};

/// The bytes of a `Q_j`, and of a row of a sum. Both are little-endian.
pub(crate) const WORD: usize = size_of::<u32>();

/// The most queries that gain by sharing a scan. Reading the data is then a 30th of the work.
pub(crate) const SHARED_QUERIES: usize = 32;

/// Both vector levels of x86 wait on memory.
pub(crate) const PACE: Pace = Pace {
    avx512: 1.0,
    portable: 7.0,
};

/// Fewer queries than this stream the columns, since copying them into panels would cost more than it saves.
const QUERIES_FOR_PANELS: usize = 5;

/// The rows that streaming queries take in one pass, all together, so that their sums stay in the cache.
const STREAMED_ROWS: usize = 32768;

/// The rows of a panel. Two of them and 32 queries' sums take under half of the second-level cache.
const PANEL_ROWS: usize = 512;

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

/// Adds these `rows` to every one of `sums`, and reads the columns once for all of them. Short columns
/// end in zeros.
pub(crate) fn accumulate(
    simd: Simd,
    columns: &[&[u8]],
    rows: Range<usize>,
    sums: &mut [WordSum<'_>],
) {
    let queries = Vec::from_iter(sums.iter().map(|one| &one.query[..columns.len()]));
    match queries.len() {
        0 => {}
        few @ ..QUERIES_FOR_PANELS => {
            let of_band = |band: Range<usize>| {
                let each = queries.iter().map(move |query| &query[band.clone()]);
                each.map(|words| kernel::quads(simd, words))
            };
            let bands = stretches(0..columns.len(), STREAMS);
            let quads = Vec::from_iter(bands.flat_map(of_band));
            let pass =
                |rows, totals: &mut _| stream(simd, columns, rows, quads.chunks(few), totals);
            in_passes(simd, rows, STREAMED_ROWS >> few.ilog2(), sums, pass);
        }
        _ => {
            let of_band = |band: Range<usize>| {
                let each = queries.iter().map(|query| &query[band.clone()]);
                Vec::from_iter(each.map(|words| Factors::new(simd, words)))
            };
            let factors: Vec<_> = stretches(0..columns.len(), DEPTH).map(of_band).collect();
            let pass = |rows, totals: &mut _| in_panels(simd, columns, rows, &factors, totals);
            in_passes(simd, rows, PANEL_ROWS, sums, pass);
        }
    }
}

/// Has `pass` sum a stretch of the `rows` at a time, in the kernel's order, and adds that to `sums`.
fn in_passes(
    simd: Simd,
    rows: Range<usize>,
    most_rows: usize,
    sums: &mut [WordSum<'_>],
    pass: impl Fn(Range<usize>, &mut [u8]),
) {
    let (queries, places) = (sums.len(), kernel::places(simd));
    let size = |rows: usize| rows.next_multiple_of(TILE) * queries;
    let mut totals = Aligned::<u32>::zeroed(size(rows.len().min(most_rows)));
    for stretch in stretches(rows.clone(), most_rows) {
        let totals = &mut totals[..size(stretch.len())];
        pass(stretch.clone(), bytemuck::cast_slice_mut(totals));
        for (index, one) in sums.iter_mut().enumerate() {
            let sum = &mut one.sum[(stretch.start - rows.start) * WORD..][..stretch.len() * WORD];
            let tiles = totals.as_chunks::<TILE>().0[index..].iter();
            for (sum, tile) in sum.chunks_mut(TILE * WORD).zip(tiles.step_by(queries)) {
                add(sum, places.iter().map(|&place| tile[place % TILE]));
            }
        }
        totals.fill(0);
    }
}

/// `quads` has every query's words for one band of columns after another.
fn stream<'a>(
    simd: Simd,
    columns: &[&[u8]],
    rows: Range<usize>,
    quads: impl Iterator<Item = &'a [Quads]>,
    totals: &mut [u8],
) {
    let mut columns = Vec::from_iter(columns.iter().map(|column| clip(column, rows.clone())));
    // Empty columns fill up the last band, and make one to follow it.
    columns.resize(columns.len().next_multiple_of(STREAMS) + STREAMS, &[]);
    for (bands, quads) in columns.as_chunks().0.windows(2).zip(quads) {
        kernel::stream(simd, &bands[0], &bands[1], quads, totals);
    }
}

fn in_panels(
    simd: Simd,
    columns: &[&[u8]],
    rows: Range<usize>,
    factors: &[Vec<Factors>],
    totals: &mut [u8],
) {
    let clipped = columns.iter().map(|column| clip(column, rows.clone()));
    let (columns, tiles): (Vec<_>, _) = (clipped.collect(), rows.len().div_ceil(TILE));
    let [mut now, mut next] = [tiles; 2].map(Panel::new);
    now.fill(&columns, 1).finish();
    for (band, factors) in (1..).zip(factors) {
        let later = columns.get(band * DEPTH..).unwrap_or_default();
        let mut filling = next.fill(later, tiles * factors.len());
        kernel::multiply(simd, &now, &mut filling, factors, totals);
        filling.finish();
        std::mem::swap(&mut now, &mut next);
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
