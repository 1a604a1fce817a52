//! The scan, the packing terms, and the rounding of their sum.

use std::{array, iter, ops::Range};

use bytes::Bytes;

use super::{
    ANSWER_BITS, SIZES, Words,
    kernel::{Kernel, Limbs, ROWS_AT_ONCE},
    noise::{Load, Norms, query_bits},
    read_columns, read_keys,
};
use crate::{
    Round, Simd,
    math::{
        byte_scan::{self, WORD, WordSum, words},
        noise,
        ranges::stretches,
        ring::{self, N, PLAN, Poly},
    },
    schemes::{
        Accumulator, Column, Costs, LoadedQuery, QueryRun, Scanner, SchemeError, Sizes,
        checks::{check_sums, check_whole},
    },
};

pub(super) struct PackingScanner(pub(super) Simd);

struct Loaded {
    columns: Vec<u32>,
    /// y, which M multiplies.
    first_key: Limbs,
    /// The transform of y′, which u′ multiplies.
    second_key: Poly,
}

fn loaded(query: &LoadedQuery) -> &Loaded {
    query.downcast_ref().expect("this scheme loaded the query")
}

/// Subtracts `M·y` from each of `sums`.
///
/// Memory serves long runs best, so the rows that are taken at once come from as many equal parts of M. Some
/// rows stay in the second-level cache for all queries, and each key stays in the first for those rows.
fn subtract_matrix_terms(kernel: Kernel, matrix: &[Words], sums: &mut [Accumulator<'_>]) {
    const CACHED_ROWS_OF_A_PART: usize = 4;
    let part = matrix.len() / ROWS_AT_ONCE;
    for cached in stretches(0..part, CACHED_ROWS_OF_A_PART) {
        for (number, Accumulator { query, sum }) in sums.iter_mut().enumerate() {
            let key = &loaded(*query).first_key;
            for first in cached.clone() {
                let rows: [_; ROWS_AT_ONCE] = array::from_fn(|i| first + i * part);
                let terms = kernel.multiply_rows(rows.map(|row| &matrix[row]), key, number == 0);
                for (row, term) in rows.into_iter().zip(terms) {
                    byte_scan::add(&mut sum[row * WORD..], iter::once(term.wrapping_neg()));
                }
            }
        }
    }
}

/// Subtracts `u′·y′` from each of `sums`.
fn subtract_ring_terms(simd: Simd, digits: &Words, sums: &mut [Accumulator<'_>]) {
    let mut transform = [0; N];
    for (x, digit) in transform.iter_mut().zip(words(digits)) {
        *x = ring::lift(digit.cast_signed().into());
    }
    PLAN.fwd(&mut transform);
    for Accumulator { query, sum } in sums {
        let mut product = transform;
        PLAN.mul_assign_normalize(&mut product, &loaded(*query).second_key);
        PLAN.inv(&mut product);
        simd.vectorise(
            #[inline(always)]
            || {
                for (word, &x) in sum.as_chunks_mut().0.iter_mut().zip(&product) {
                    let term = ring::switch(x, 32) as u32;
                    *word = u32::from_le_bytes(*word).wrapping_sub(term).to_le_bytes();
                }
            },
        );
    }
}

impl Scanner for PackingScanner {
    fn sizes(&self) -> Sizes {
        SIZES
    }

    fn costs(&self) -> Costs {
        Costs {
            query_head: 2e-4,
            query_column: 4e-8,
            load_column: 3e-10,
            accumulate_row: 5e-11 * N as f64,
            accumulate_prepared: 1e-3,
            finish_row: 3e-6,
            decode_row: 3e-5,
            pace: byte_scan::PACE,
        }
    }

    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError> {
        let [round] = rounds else {
            let message = format!("packed takes one round, not {}", rounds.len());
            return Err(SchemeError::Shape(message));
        };
        noise::check(
            "packed",
            rounds,
            Load::of(round).failure_log2(&Norms::expected()),
        )
    }

    fn wire_bits(&self, columns: u64) -> u64 {
        query_bits(columns) as u64
    }

    fn widen(&self, columns: u64, wire: Bytes) -> Bytes {
        let words = read_columns(query_bits(columns), &wire);
        Bytes::copy_from_slice(bytemuck::cast_slice(&words))
    }

    fn check_head(&self, head: &[u8]) -> Result<(), SchemeError> {
        read_keys(head).map(drop)
    }

    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError> {
        check_whole("a packed query", columns, WORD)
    }

    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        let [first_key, mut second_key] = read_keys(head)?;
        PLAN.fwd(&mut second_key);
        Ok(Box::new(Loaded {
            columns: byte_scan::load("a packed query", runs)?,
            first_key: Limbs::new(&first_key),
            second_key,
        }))
    }

    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, sums: &mut [Accumulator<'_>]) {
        crate::schemes::leave_out_of_wasm();
        let sums = sums.iter_mut().map(|one| WordSum {
            query: &loaded(one.query).columns,
            sum: one.sum,
        });
        let bytes = rows.start as usize * N..rows.end as usize * N;
        let columns: Vec<_> = columns.iter().map(|column| column.raw).collect();
        byte_scan::accumulate(self.0, &columns, bytes, &mut sums.collect::<Vec<_>>());
    }

    fn accumulate_prepared(&self, block: &[u8], sums: &mut [Accumulator<'_>]) {
        crate::schemes::leave_out_of_wasm();
        // Workers refuse a block of another size, so a short one must only cause no panic.
        let block: &[Words] = block.as_chunks().0;
        subtract_matrix_terms(Kernel::new(self.0), &block[..block.len().min(N)], sums);
        if let Some(digits) = block.get(N) {
            subtract_ring_terms(self.0, digits, sums);
        }
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&SIZES, sum, other)?;
        byte_scan::add(sum, words(other));
        Ok(())
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        const DROPPED: usize = 32 - ANSWER_BITS;
        let mut rounded = [0; N];
        let rows = answer.chunks_exact_mut(SIZES.answer_row);
        for (sum, row) in sum.chunks_exact(SIZES.sum_row).zip(rows) {
            for (x, word) in rounded.iter_mut().zip(words(sum)) {
                *x = (word.wrapping_add(1 << (DROPPED - 1)) >> DROPPED).into();
            }
            ring::pack(ANSWER_BITS, &rounded, row);
        }
    }
}
