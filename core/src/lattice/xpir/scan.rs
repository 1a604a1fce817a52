//! The order in which the products are summed, which decides what the caches can keep.
//!
//! From the outside in: a tile of rows, whose sums stay near while all columns go by; a band of
//! columns; a few rows, whose transforms all queries share; a few lines of them; a query, whose
//! factors for those lines the rows share; a row.

use std::ops::Range;

use super::{
    ROW_BYTES, SIZES,
    kernel::{self, Factors, LINES, Line, Transform, WIDTH},
    ring::{N, Poly},
};
use crate::{
    Simd,
    lattice::{aligned::Aligned, clip, stretches},
    scheme::{Column, Job},
};

/// The rows of all queries' sums, 2 MiB, that the last-level cache is trusted to keep.
const SUM_ROWS: usize = 64;

static ZERO: Transform = [[0; size_of::<Line>()]; LINES];

/// The transforms of a query's `Q_j`, in bands of [`WIDTH`] columns; the last may be narrower.
/// A band has each column's first [`Factors`], then each column's second, and so on.
pub(super) struct Bands(Aligned<Factors>);

impl Bands {
    pub(super) fn new(columns: usize) -> Self {
        Self(Aligned::zeroed(columns * LINES))
    }

    /// Stores the transforms of a_j and b_j.
    pub(super) fn set(&mut self, column: usize, [a, b]: &[Poly; 2]) {
        let band = self.0.chunks_mut(WIDTH * LINES).nth(column / WIDTH);
        let band = band.expect("the column was counted");
        let (a, b): (&Transform, &Transform) = (bytemuck::cast_ref(a), bytemuck::cast_ref(b));
        for (line, factors) in band.chunks_mut(band.len() / LINES).enumerate() {
            factors[column % WIDTH] = [a[line], b[line]];
        }
    }

    fn get(&self, band: usize, lines: &Range<usize>) -> &[Factors] {
        let band = self.0.chunks(WIDTH * LINES).nth(band);
        let band = band.expect("every column has its Q_j");
        let width = band.len() / LINES;
        &band[lines.start * width..lines.end * width]
    }
}

/// The whole transforms in `bytes`.
pub(super) fn transforms_mut(bytes: &mut [u8]) -> &mut [Transform] {
    bytes.as_chunks_mut().0.as_chunks_mut().0
}

/// Where the transform of one row of one column comes from.
enum Source<'a> {
    Ready(&'a Transform),
    Raw(&'a [u8]),
}

impl<'a> Source<'a> {
    fn of(column: &Column<'a>, row: usize) -> Self {
        let raw = clip(column.raw, row * ROW_BYTES..(row + 1) * ROW_BYTES);
        let lines = column.derived.unwrap_or_default().as_chunks().0;
        match (raw.len(), lines.as_chunks().0.get(row)) {
            (0, _) => Self::Ready(&ZERO),
            (ROW_BYTES, Some(kept)) => Self::Ready(kept),
            _ => Self::Raw(raw),
        }
    }
}

/// One query, and its sums of a and b for some rows.
struct Share<'a> {
    bands: &'a Bands,
    sums: &'a mut [[Transform; 2]],
}

impl Share<'_> {
    fn lines(&mut self) -> &mut [Line] {
        self.sums.as_flattened_mut().as_flattened_mut()
    }
}

pub(super) fn accumulate(
    simd: Simd,
    columns: &[Column<'_>],
    rows: Range<usize>,
    jobs: &mut [Job<'_>],
) {
    let tile_rows = (SUM_ROWS / jobs.len().max(1)).max(SIZES.row_tile);
    let mut scratch = Aligned::zeroed(0);
    for tile in stretches(rows.clone(), tile_rows) {
        let shares = jobs.iter_mut().map(|job| Share {
            bands: job.query.downcast_ref().expect("xpir prepared the query"),
            sums: &mut transforms_mut(job.sum).as_chunks_mut().0[tile.start - rows.start..]
                [..tile.len()],
        });
        let mut shares: Vec<_> = shares.collect();
        shares
            .iter_mut()
            .for_each(|share| kernel::open(simd, share.lines()));
        for band in columns.chunks(WIDTH).enumerate() {
            add_band(simd, band, &tile, &mut shares, &mut scratch);
        }
        shares
            .iter_mut()
            .for_each(|share| kernel::close(simd, share.lines()));
    }
}

fn add_band(
    simd: Simd,
    (band, columns): (usize, &[Column<'_>]),
    tile: &Range<usize>,
    shares: &mut [Share<'_>],
    scratch: &mut Aligned<Poly>,
) {
    // The band of one query fits the second-level cache whole, and long runs suit memory best.
    let (shared_rows, step) = if shares.len() == 1 {
        (1, LINES)
    } else {
        (8, 32)
    };
    for rows in stretches(tile.clone(), shared_rows) {
        let of_row = |row| columns.iter().map(move |column| Source::of(column, row));
        let sources: Vec<_> = rows.clone().flat_map(of_row).collect();
        let transforms = transform(simd, &sources, scratch);
        for lines in stretches(0..LINES, step) {
            for share in &mut *shares {
                let factors = share.bands.get(band, &lines);
                let sums = &mut share.sums[rows.start - tile.start..];
                for ([a, b], row) in sums.iter_mut().zip(transforms.chunks(columns.len())) {
                    let mut x: [&[Line]; WIDTH] = Default::default();
                    for (x, transform) in x.iter_mut().zip(row) {
                        *x = &transform[lines.clone()];
                    }
                    let sums = [&mut a[lines.clone()], &mut b[lines.clone()]];
                    kernel::multiply(simd, &x[..row.len()], factors, sums);
                }
            }
        }
    }
}

/// The transform of each source. Those that are not kept are made in `scratch`.
fn transform<'a>(
    simd: Simd,
    sources: &[Source<'a>],
    scratch: &'a mut Aligned<Poly>,
) -> Vec<&'a Transform> {
    let raw = |source: &Source| matches!(source, Source::Raw(_));
    if scratch.len() < sources.len() && sources.iter().any(raw) {
        *scratch = Aligned::zeroed(sources.len());
    }
    let mut scratch = scratch.iter_mut();
    let transforms = sources.iter().map(|source| match *source {
        Source::Ready(transform) => transform,
        Source::Raw(raw) => {
            let poly = scratch.next().expect("there is one for every source");
            kernel::transform(simd, raw, poly);
            bytemuck::cast_ref::<[u64; N], _>(poly)
        }
    });
    transforms.collect()
}
