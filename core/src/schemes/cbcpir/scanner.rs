//! The cluster's part of the scheme: the product X·Q over F_q.

use std::{marker::PhantomData, ops::Range, sync::Arc};

use super::{Params, with_field};
use crate::{
    Round, Simd,
    math::field::{Factor, Field, OutOfRange, add_sums, check_wire, pack_wire, wire_bytes},
    schemes::{Accumulator, Column, Costs, LoadedQuery, QueryRun, Scanner, SchemeError, Sizes},
};

/// Roughly what it takes to draw, pack or unpack one byte of symbols.
const SECONDS_PER_BYTE: f64 = 0.5e-9;

/// Answers queries of one half or two. It needs to know nothing else of the variant.
pub fn scanner(params: Params, halves: u8) -> Result<Arc<dyn Scanner>, SchemeError> {
    if !(1..=2).contains(&halves) {
        return Err(SchemeError::Parameters(format!(
            "a cbcpir query has 1 or 2 halves, not {halves}"
        )));
    }
    crate::schemes::leave_out_of_wasm();
    Ok(with_field!(params.field(), F => Arc::new(Product::<F> {
        delta: params.delta(),
        width: usize::from(halves) * params.half_width(),
        field: PhantomData,
    })))
}

struct Product<F> {
    delta: usize,
    width: usize,
    field: PhantomData<F>,
}

impl<F: Field> Product<F> {
    /// Cuts a whole number of `Q_j` into their rows.
    fn query_rows<'a>(
        &self,
        columns: &'a [u8],
    ) -> Result<impl Iterator<Item = &'a [u8]> + use<'a, F>, SchemeError> {
        let column = self.sizes().query_column;
        if !columns.len().is_multiple_of(column) {
            return Err(SchemeError::Malformed(format!(
                "a query of {} bytes is not a whole number of columns of {column}",
                columns.len()
            )));
        }
        Ok(columns.chunks_exact(wire_bytes::<F>(self.width)))
    }
}

fn out_of_range<F: Field>(what: &'static str) -> impl Fn(OutOfRange) -> SchemeError {
    move |_| {
        SchemeError::Malformed(format!(
            "{what} has a symbol that is not below q = {}",
            F::ORDER
        ))
    }
}

impl<F: Field> Scanner for Product<F> {
    fn sizes(&self) -> Sizes {
        Sizes {
            row_bits: self.delta as u64 * u64::from(F::DATA_BITS),
            head: 0,
            query_column: self.delta * wire_bytes::<F>(self.width),
            loaded_column: Factor::<F>::bytes(self.delta, self.width),
            sum_row: self.width * size_of::<F::Symbol>(),
            answer_row: wire_bytes::<F>(self.width),
            row_tile: F::ROW_TILE,
            shared_queries: 1,
            prepared_block: 0,
        }
    }

    fn costs(&self) -> Costs {
        let sizes = self.sizes();
        let product = (self.delta * self.width) as f64 * F::SECONDS_PER_PRODUCT;
        let pass = sizes.sum_row as f64 * SECONDS_PER_BYTE;
        Costs {
            query_head: 0.0,
            accumulate_prepared: 0.0,
            query_column: self.delta as f64 * (product + 2.0 * pass),
            load_column: self.delta as f64 * pass,
            accumulate_row: product,
            finish_row: pass,
            decode_row: product + pass,
            pace: F::PACE,
        }
    }

    /// Decoding is exact, so every shape works.
    fn check_rounds(&self, _rounds: &[Round]) -> Result<(), SchemeError> {
        Ok(())
    }

    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError> {
        self.query_rows(columns)?
            .try_for_each(|row| check_wire::<F>(row, self.width))
            .map_err(out_of_range::<F>("the query"))
    }

    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        if !head.is_empty() {
            return Err(SchemeError::Malformed(format!(
                "a cbcpir query has no head, but this has one of {} bytes",
                head.len()
            )));
        }
        let mut rows = Vec::new();
        for run in runs {
            rows.extend(self.query_rows(run.bytes)?);
        }
        let factor = Factor::<F>::from_wire(Simd::current(), rows.into_iter(), self.width);
        Ok(Box::new(factor.map_err(out_of_range::<F>("the query"))?))
    }

    /// A symbol read takes part in ns products or more, so queries gain nothing by sharing the read.
    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, sums: &mut [Accumulator<'_>]) {
        for one in sums {
            let factor: &Factor<F> = one
                .query
                .downcast_ref()
                .expect("this scheme loaded the query");
            factor.accumulate(columns, self.delta, rows.clone(), one.sum);
        }
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        let row = self.sizes().sum_row;
        if sum.len() != other.len() || !sum.len().is_multiple_of(row) {
            return Err(SchemeError::Malformed(format!(
                "partial sums of {} and {} bytes are not the same whole rows of {row}",
                sum.len(),
                other.len()
            )));
        }
        add_sums::<F>(sum, other).map_err(out_of_range::<F>("a partial sum"))
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        let sizes = self.sizes();
        let mut row = vec![F::Symbol::default(); self.width];
        let answers = answer.chunks_exact_mut(sizes.answer_row);
        for (sum, answer) in sum.chunks_exact(sizes.sum_row).zip(answers) {
            bytemuck::cast_slice_mut(&mut row).copy_from_slice(sum);
            pack_wire::<F>(&row, answer);
        }
    }
}
