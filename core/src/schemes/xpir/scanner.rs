//! The sum over the columns, and the switch to the answer's moduli.

use std::ops::Range;

use super::{
    A_BITS, B_BITS, MAX_ROUNDS, ROW_BYTES, SIZES, TRANSFORM_BYTES, failure_log2, kernel,
    polys_of_head, read_column,
    ring::{self, N, PLAN, Poly},
    scan::{self, Bands, kept_range},
};
use crate::{
    Aligned, Round, Simd,
    math::noise,
    schemes::{
        Accumulator, Column, Costs, LoadedQuery, Pace, QueryRun, Scanner, SchemeError, Sizes,
        checks::{check_sums, check_whole},
    },
};

pub(super) struct RingScanner(pub(super) Simd);

fn words(sum: &[u8]) -> impl Iterator<Item = u64> {
    let words = sum.as_chunks().0;
    words.iter().map(|&word| u64::from_le_bytes(word))
}

/// Turns one transform of a sum into packed coefficients modulo 2^`BITS`.
fn switch<const BITS: usize>(simd: Simd, transform: &[u8], poly: &mut Poly, packed: &mut [u8]) {
    bytemuck::cast_slice_mut(poly).copy_from_slice(transform);
    PLAN.inv(poly);
    PLAN.normalize(poly);
    simd.vectorise(
        #[inline(always)]
        || {
            for x in &mut *poly {
                *x = ring::switch(*x, BITS);
            }
        },
    );
    ring::pack(BITS, poly, packed);
}

impl Scanner for RingScanner {
    fn sizes(&self) -> Sizes {
        SIZES
    }

    fn costs(&self) -> Costs {
        Costs {
            query_head: 0.0,
            accumulate_prepared: 0.0,
            query_column: 5.5e-5,
            load_column: 5e-5,
            accumulate_row: 5e-6,
            finish_row: 3.5e-5,
            decode_row: 3.5e-5,
            pace: Pace {
                avx512: 0.7,
                portable: 4.0,
            },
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
        columns.try_for_each(|bytes| read_column(bytes, &mut b))
    }

    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        let polys = polys_of_head(head)?;
        let mut columns = Vec::new();
        for run in runs {
            check_whole("an xpir query", run.bytes, SIZES.query_column)?;
            let numbers = (0..).map(|offset| run.first_column.wrapping_add(offset));
            columns.extend(numbers.zip(run.bytes.chunks(SIZES.query_column)));
        }
        let mut bands = Bands::new(columns.len());
        let mut pair = Aligned::<[Poly; 2]>::zeroed(1);
        let pair = &mut pair[0];
        for (index, (column, bytes)) in columns.into_iter().enumerate() {
            polys.expand(column, &mut pair[0]);
            read_column(bytes, &mut pair[1])?;
            for poly in &mut *pair {
                kernel::transform_factor(self.0, poly);
            }
            bands.set(index, pair);
        }
        Ok(Box::new(bands))
    }

    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, jobs: &mut [Accumulator<'_>]) {
        crate::schemes::leave_out_of_wasm();
        let rows = rows.start as usize..rows.end as usize;
        scan::accumulate(self.0, columns, rows, jobs);
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&SIZES, sum, other)?;
        ring::check_reduced("a partial sum", words(other))?;
        self.0.vectorise(
            #[inline(always)]
            || ring::add_words(sum, other),
        );
        Ok(())
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        crate::schemes::leave_out_of_wasm();
        let mut poly = Aligned::zeroed(1);
        let rows = answer.chunks_exact_mut(SIZES.answer_row);
        for (sum, row) in sum.chunks_exact(SIZES.sum_row).zip(rows) {
            let (a, b) = row.split_at_mut(N * A_BITS / 8);
            switch::<A_BITS>(self.0, &sum[..TRANSFORM_BYTES], &mut poly[0], a);
            switch::<B_BITS>(self.0, &sum[TRANSFORM_BYTES..], &mut poly[0], b);
        }
    }

    fn derived_bytes(&self, block_bytes: usize) -> usize {
        kept_range(block_bytes).start
    }

    fn derive(&self, raw: &[u8], derived: &mut [u8]) {
        crate::schemes::leave_out_of_wasm();
        for (row, raw) in raw.chunks_exact(ROW_BYTES).enumerate() {
            let transform = &mut derived[kept_range(row * ROW_BYTES)];
            if let Ok(poly) = bytemuck::try_from_bytes_mut(transform) {
                kernel::transform(self.0, raw, poly);
            } else {
                let mut poly = [0; N];
                kernel::transform(self.0, raw, &mut poly);
                transform.copy_from_slice(bytemuck::bytes_of(&poly));
            }
        }
    }
}
