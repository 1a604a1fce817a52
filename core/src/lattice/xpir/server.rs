//! The sum over the columns, and the switch to the answer's moduli.

use std::ops::Range;

use super::{
    A_BITS, B_BITS, MAX_ROUNDS, ROW_BYTES, SIZES, TRANSFORM_BYTES, failure_log2,
    kernel::{self, Factors, LINE, Transform, WIDTH},
    ring::{self, N, PLAN, Poly, Polys},
};
use crate::{
    Round, Simd,
    lattice::{aligned::Aligned, check_sums, check_whole, clip, noise},
    scheme::{Column, Costs, Job, Prepared, QueryRun, SchemeError, Server, Sizes},
};

pub(super) struct Xpir(pub(super) Simd);

/// The transforms of a query's `Q_j`, in bands of [`WIDTH`] columns; the last may be narrower.
/// A band has each column's first [`Factors`], then each column's second, and so on.
struct Bands(Aligned<u64>);

impl Bands {
    const WORDS: usize = WIDTH * 2 * N;

    fn band(&self, index: usize) -> &[Factors] {
        let band = self.0.chunks(Self::WORDS).nth(index);
        bytemuck::cast_slice(band.expect("every column has its Q_j"))
    }

    /// Stores the transform of a_j (`side` 0) or b_j (`side` 1).
    fn set(&mut self, column: usize, side: usize, values: &Poly) {
        let band = self.0.chunks_mut(Self::WORDS).nth(column / WIDTH);
        let band: &mut [Factors] = bytemuck::cast_slice_mut(band.expect("the column was counted"));
        let width = band.len() / (N / LINE);
        for (factors, values) in band.chunks_mut(width).zip(values.as_chunks().0) {
            factors[column % WIDTH][side] = *values;
        }
    }
}

/// The bytes of `row` that the column has.
fn raw_row<'a>(column: &Column<'a>, row: usize) -> &'a [u8] {
    clip(column.raw, row * ROW_BYTES..(row + 1) * ROW_BYTES)
}

/// The transform of `row`, if it is kept.
fn kept_row<'a>(column: &Column<'a>, row: usize) -> Option<&'a Transform> {
    let whole = raw_row(column, row).len() == ROW_BYTES;
    let lines = column.derived?.as_chunks().0;
    lines.as_chunks().0.get(row).filter(|_| whole)
}

fn transforms_mut(bytes: &mut [u8]) -> &mut [Transform] {
    bytes.as_chunks_mut().0.as_chunks_mut().0
}

fn words(sum: &[u8]) -> impl Iterator<Item = u64> {
    let words = sum.as_chunks().0;
    words.iter().map(|&word| u64::from_le_bytes(word))
}

/// Turns one transform of a sum into packed coefficients modulo 2^`BITS`.
fn switch<const BITS: usize>(transform: &[u8], packed: &mut [u8]) {
    let mut poly = [0; N];
    bytemuck::cast_slice_mut(&mut poly).copy_from_slice(transform);
    PLAN.inv(&mut poly);
    PLAN.normalize(&mut poly);
    poly.iter_mut().for_each(|x| *x = ring::switch(*x, BITS));
    ring::pack::<BITS>(&poly, packed);
}

impl Xpir {
    /// Adds one row of a band of columns to the `sum_row`-th row of every job's sum.
    fn add_row(
        &self,
        (band, columns): (usize, &[Column<'_>]),
        (sum_row, row): (usize, usize),
        scratch: &mut Option<Aligned<u64>>,
        jobs: &mut [Job<'_>],
    ) {
        let mut transforms = [&[[0; 8 * LINE]; N / LINE]; WIDTH];
        let mut spare = None;
        let mut scratch = Some(scratch);
        let mut empty = true;
        for (transform, column) in transforms.iter_mut().zip(columns) {
            let raw = raw_row(column, row);
            empty &= raw.is_empty();
            if let Some(kept) = kept_row(column, row) {
                *transform = kept;
            } else if !raw.is_empty() {
                if let Some(scratch) = scratch.take() {
                    let scratch = scratch.get_or_insert_with(|| Aligned::zeroed(WIDTH * N));
                    spare = Some(scratch.as_chunks_mut::<N>().0.iter_mut());
                }
                let poly = spare.as_mut().and_then(Iterator::next).expect("one each");
                kernel::transform(self.0, raw, poly);
                *transform = bytemuck::cast_ref(poly);
            }
        }
        if empty {
            return;
        }
        for job in jobs {
            let bands: &Bands = job.query.downcast_ref().expect("xpir prepared the query");
            let sum = &mut transforms_mut(job.sum)[2 * sum_row..][..2];
            let transforms = &transforms[..columns.len()];
            kernel::multiply(self.0, transforms, bands.band(band), sum);
        }
    }
}

impl Server for Xpir {
    fn sizes(&self) -> Sizes {
        SIZES
    }

    fn costs(&self) -> Costs {
        Costs {
            query_column: 4e-5,
            prepare_column: 3e-5,
            accumulate_row: 4e-6,
            finish_row: 3e-5,
            decode_row: 2.5e-5,
        }
    }

    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError> {
        if !(1..=MAX_ROUNDS).contains(&rounds.len()) {
            let message = format!("xpir takes 1 to {MAX_ROUNDS} rounds, not {}", rounds.len());
            return Err(SchemeError::Shape(message));
        }
        noise::check("xpir", rounds, failure_log2(rounds))
    }

    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError> {
        check_whole("an xpir query", columns, SIZES.query_column)?;
        let mut b = [0; N];
        let mut columns = columns.chunks(SIZES.query_column);
        columns.try_for_each(|bytes| ring::read_column(bytes, &mut b))
    }

    fn prepare(&self, head: &[u8], runs: &[QueryRun<'_>]) -> Result<Box<Prepared>, SchemeError> {
        let polys = Polys::from_head(head)?;
        let mut columns = Vec::new();
        for run in runs {
            check_whole("an xpir query", run.bytes, SIZES.query_column)?;
            let numbers = (0..).map(|offset| run.first_column.wrapping_add(offset));
            columns.extend(numbers.zip(run.bytes.chunks(SIZES.query_column)));
        }
        let mut bands = Bands(Aligned::zeroed(columns.len() * 2 * N));
        let (mut a, mut b) = ([0; N], [0; N]);
        for (index, (column, bytes)) in columns.into_iter().enumerate() {
            ring::read_column(bytes, &mut b)?;
            polys.expand(column, &mut a);
            for (side, poly) in [&mut a, &mut b].into_iter().enumerate() {
                kernel::transform_query(self.0, poly);
                bands.set(index, side, poly);
            }
        }
        Ok(Box::new(bands))
    }

    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, jobs: &mut [Job<'_>]) {
        let (first, end) = (rows.start as usize, rows.end as usize);
        let mut scratch = None;
        // A tile's sums stay in the cache while the columns go by, and so does a band of each
        // query while the tile's rows go by.
        for start in (first..end).step_by(SIZES.row_tile) {
            for band in columns.chunks(WIDTH).enumerate() {
                for row in start..end.min(start + SIZES.row_tile) {
                    self.add_row(band, (row - first, row), &mut scratch, jobs);
                }
            }
        }
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&SIZES, sum, other)?;
        ring::check_reduced("a partial sum", words(other))?;
        for (word, term) in sum.as_chunks_mut().0.iter_mut().zip(words(other)) {
            *word = ring::add(u64::from_le_bytes(*word), term).to_le_bytes();
        }
        Ok(())
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        let rows = answer.chunks_exact_mut(SIZES.answer_row);
        for (sum, row) in sum.chunks_exact(SIZES.sum_row).zip(rows) {
            let (a, b) = row.split_at_mut(N * A_BITS / 8);
            switch::<A_BITS>(&sum[..TRANSFORM_BYTES], a);
            switch::<B_BITS>(&sum[TRANSFORM_BYTES..], b);
        }
    }

    fn derive(&self, raw: &[u8], derived: &mut [u8]) {
        for (raw, transform) in raw.chunks(ROW_BYTES).zip(transforms_mut(derived)) {
            if let Ok(poly) = bytemuck::try_cast_mut(transform) {
                kernel::transform(self.0, raw, poly);
            } else {
                let mut poly = [0; N];
                kernel::transform(self.0, raw, &mut poly);
                *transform = bytemuck::cast(poly);
            }
        }
    }
}
