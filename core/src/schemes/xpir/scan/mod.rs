//! The order in which the products are summed, which decides what the caches can keep.
//!
//! A tile of rows keeps its sums near while all columns go by, a band at a time. A few queries wait
//! on memory, so they stream whole transforms. More wait on arithmetic, and [`stacked`] serves them.

mod stacked;

use std::ops::Range;

use super::{
    ROW_BYTES,
    kernel::{self, Factors, LINES, Line, OPEN_COLUMNS, STACK, STREAMED_ROWS, Transform, WIDTH},
    ring::Poly,
};
use crate::{
    Aligned, Simd,
    math::ranges::{clip, stretches},
    schemes::{Accumulator, Column},
};

/// The rows of one query's sums, 2 MiB, that the last-level cache is trusted to keep.
const SUM_ROWS: usize = 64;

/// From this many queries and columns on, gathering the data into stacks saves more than it costs.
const STACKED_READERS: usize = 4;
const STACKED_COLUMNS: usize = 2 * WIDTH;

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

    fn get(&self, band: usize) -> &[Factors] {
        let band = self.0.chunks(WIDTH * LINES).nth(band);
        band.expect("every column has its Q_j")
    }
}

/// Where a block's derived data has the transform of the row that starts at this byte of the block.
///
/// Columns are mostly a power of two long, so the lines that a band reads together would compete for
/// one place in every cache. A spare line after every few rows moves those of one block apart.
pub(super) fn kept_range(byte: usize) -> Range<usize> {
    const ROWS_TO_A_SPARE_LINE: usize = 13;
    let row = byte / ROW_BYTES;
    let start = row * size_of::<Transform>() + row / ROWS_TO_A_SPARE_LINE * size_of::<Line>();
    start..start + size_of::<Transform>()
}

/// Where the transform of one row of one column comes from.
enum Source<'a> {
    Ready(&'a Transform),
    Raw(&'a [u8]),
}

impl<'a> Source<'a> {
    fn of(column: &Column<'a>, row: usize) -> Self {
        let raw = clip(column.raw, row * ROW_BYTES..(row + 1) * ROW_BYTES);
        let kept = column.derived.and_then(|derived| {
            let byte = derived.column_start + row * ROW_BYTES;
            derived.of_block.get(kept_range(byte))
        });
        match (raw.len(), kept) {
            (0, _) => Self::Ready(&ZERO),
            (ROW_BYTES, Some(kept)) => Self::Ready(bytemuck::from_bytes(kept)),
            _ => Self::Raw(raw),
        }
    }
}

/// One query, and its sums of a and b for each row.
struct Reader<'a> {
    bands: &'a Bands,
    sums: &'a mut [[Transform; 2]],
}

impl Reader<'_> {
    fn lines(&mut self, rows: &Range<usize>) -> &mut [Line] {
        self.sums[rows.clone()]
            .as_flattened_mut()
            .as_flattened_mut()
    }
}

pub(super) fn accumulate(
    simd: Simd,
    columns: &[Column<'_>],
    rows: Range<usize>,
    jobs: &mut [Accumulator<'_>],
) {
    let readers = jobs.iter_mut().map(|job| Reader {
        bands: job.query.downcast_ref().expect("xpir prepared the query"),
        sums: bytemuck::cast_slice_mut(job.sum),
    });
    let mut readers: Vec<_> = readers.collect();
    let mut data = Data {
        simd,
        columns,
        scratch: Aligned::zeroed(0),
    };
    for columns in stretches(0..columns.len(), OPEN_COLUMNS) {
        let is_large = readers.len() >= STACKED_READERS
            && rows.len() >= STACK
            && columns.len() >= STACKED_COLUMNS;
        if is_large && kernel::has_stacks(simd) {
            stacked::add(&mut data, columns, &rows, &mut readers);
        } else {
            stream(&mut data, columns, &rows, &mut readers);
        }
    }
}

fn stream(
    data: &mut Data<'_>,
    columns: Range<usize>,
    rows: &Range<usize>,
    readers: &mut [Reader<'_>],
) {
    let simd = data.simd;
    for tile in stretches(0..rows.len(), SUM_ROWS) {
        for reader in &mut *readers {
            kernel::open(simd, reader.lines(&tile));
        }
        for band in stretches(columns.clone(), WIDTH) {
            for few in stretches(tile.clone(), STREAMED_ROWS) {
                let transforms =
                    data.transforms(&band, rows.start + few.start..rows.start + few.end);
                for Reader { bands, sums } in &mut *readers {
                    let factors = bands.get(band.start / WIDTH);
                    kernel::multiply(simd, &transforms, factors, &mut sums[few.clone()]);
                }
            }
        }
        for reader in &mut *readers {
            kernel::close(simd, reader.lines(&tile));
        }
    }
}

/// The columns, and room for the transforms of those that are not kept.
struct Data<'a> {
    simd: Simd,
    columns: &'a [Column<'a>],
    scratch: Aligned<Poly>,
}

impl Data<'_> {
    /// The transforms of these `rows` of each of these `columns` in turn.
    fn transforms(&mut self, columns: &Range<usize>, rows: Range<usize>) -> Vec<&Transform> {
        let of_column = |column| rows.clone().map(move |row| Source::of(column, row));
        let sources = self.columns[columns.clone()].iter().flat_map(of_column);
        let is_raw = |source| matches!(source, Source::Raw(_));
        let count = columns.len() * rows.len();
        if self.scratch.len() < count && sources.clone().any(is_raw) {
            self.scratch = Aligned::zeroed(count);
        }
        let mut scratch = self.scratch.iter_mut();
        let transforms = sources.map(|source| match source {
            Source::Ready(transform) => transform,
            Source::Raw(raw) => {
                let poly = scratch.next().expect("there is one for every source");
                kernel::transform(self.simd, raw, poly);
                bytemuck::cast_ref::<Poly, _>(poly)
            }
        });
        transforms.collect()
    }
}
