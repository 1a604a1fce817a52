//! The order in which the products are summed, which decides what the caches can keep.
//!
//! From the outside in: a tile of rows, whose sums stay near while all columns go by; a band of
//! columns; a few rows, whose transforms all queries share; a few lines of them; a query, whose
//! factors for those lines the rows share; a row.

use std::{array, ops::Range};

use super::{
    ROW_BYTES, SIZES,
    kernel::{self, Factors, LINES, Line, Transform, WIDTH},
    ring::{N, Poly},
};
use crate::{
    Simd,
    lattice::{aligned::Aligned, clip},
    scheme::{Column, Job},
};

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

pub(super) fn accumulate(
    simd: Simd,
    columns: &[Column<'_>],
    rows: Range<usize>,
    jobs: &mut [Job<'_>],
) {
    let (shared_rows, step) = (2, 16);
    let mut scratch = Aligned::<Poly>::zeroed(0);
    let mut sources = Vec::new();
    for tile in stretches(rows.clone(), SIZES.row_tile) {
        for (band, columns) in columns.chunks(WIDTH).enumerate() {
            for shared in stretches(tile.clone(), shared_rows) {
                sources.clear();
                for row in shared.clone() {
                    sources.extend(columns.iter().map(|column| Source::of(column, row)));
                }
                let transforms = transform(simd, &sources, &mut scratch);
                for lines in stretches(0..LINES, step) {
                    for job in &mut *jobs {
                        let query = job.query.downcast_ref::<Bands>();
                        let factors = query.expect("xpir prepared the query").get(band, &lines);
                        let sums = transforms_mut(job.sum).as_chunks_mut().0;
                        let sums = &mut sums[shared.start - rows.start..shared.end - rows.start];
                        for ([a, b], row) in sums.iter_mut().zip(transforms.chunks(columns.len())) {
                            let x: [_; WIDTH] = array::from_fn(|j| {
                                row.get(j).map_or(&[][..], |x| &x[lines.clone()])
                            });
                            let sums = [&mut a[lines.clone()], &mut b[lines.clone()]];
                            kernel::multiply(simd, &x[..row.len()], factors, sums);
                        }
                    }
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

/// Cuts `range` into stretches of `step`, of which the last may be short.
fn stretches(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range
        .step_by(step)
        .map(move |start| start..end.min(start + step))
}
