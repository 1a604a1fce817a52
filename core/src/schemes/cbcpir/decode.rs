//! Decodes answers: one product with P.

use std::ops::Range;

use rayon::prelude::*;

use super::matrix::{Matrix, task_rows};
use crate::{
    math::field::{Field, OutOfRange, wire_bytes, write_data},
    schemes::SchemeError,
};

/// Takes rows of an answer to rows of δ symbols.
pub(super) struct Decoder<F: Field> {
    /// P for one half, or −P₁ above P₂ for two.
    matrix: Matrix<F>,
}

impl<F: Field> Decoder<F> {
    pub(super) fn new(matrix: Matrix<F>) -> Self {
        Self { matrix }
    }

    /// The product with a whole number of `rows`.
    pub(super) fn symbols(&self, rows: &[u8]) -> Result<Matrix<F>, SchemeError> {
        let (depth, delta) = (self.matrix.height(), self.matrix.width());
        let row_bytes = wire_bytes::<F>(depth);
        if !rows.len().is_multiple_of(row_bytes) {
            return Err(SchemeError::Malformed(format!(
                "an answer of {} bytes is not a whole number of rows of {row_bytes}",
                rows.len()
            )));
        }
        let factor = self.matrix.factor(0..depth);
        let task = task_rows::<F>(depth, delta);
        let mut product = Matrix::zero(rows.len() / row_bytes, delta);
        let sums = product.symbols_mut().par_chunks_mut(task * delta);
        sums.zip(rows.par_chunks(task * row_bytes))
            .try_for_each(|(sum, rows)| {
                factor.multiply_add(Matrix::<F>::from_wire(rows, depth)?.symbols(), sum);
                Ok(())
            })
            .map_err(|error: OutOfRange| {
                SchemeError::Malformed(format!("in the answer, {error}"))
            })?;
        Ok(product)
    }

    /// Recovers `bytes` of the wanted column from the `rows` that hold them. `minus_r1` is the
    /// decoded answer to a Q₁ that went apart, and the number of its first row.
    pub(super) fn bytes(
        &self,
        rows: &[u8],
        bytes: Range<u64>,
        minus_r1: Option<(&Matrix<F>, u64)>,
    ) -> Result<Vec<u8>, SchemeError> {
        let span = self.rows_of(&bytes);
        let expected = (span.end - span.start) * wire_bytes::<F>(self.matrix.height()) as u128;
        if bytes.start > bytes.end || rows.len() as u128 != expected {
            return Err(SchemeError::Malformed(format!(
                "bytes {bytes:?} of a column take {expected} bytes of the answer, not {}",
                rows.len()
            )));
        }
        let mut data = self.symbols(rows)?;
        if let Some((minus_r1, first)) = minus_r1 {
            let (first, held) = (u128::from(first), minus_r1.height() as u128);
            if span.start < first || span.end > first + held {
                return Err(SchemeError::Malformed(format!(
                    "the answer to the mask has {held} rows, which do not cover rows {span:?}"
                )));
            }
            let masks = minus_r1.rows((span.start - first) as usize..(span.end - first) as usize);
            for (symbol, &mask) in data.symbols_mut().iter_mut().zip(masks) {
                *symbol = F::add(*symbol, mask);
            }
        }
        // Bits that data cannot have are dropped, not reported: whether they occur could depend on
        // the wanted column, and the slot's checksum catches a wrong sum in any case.
        // Every eighth row starts on a byte, so the rows are padded back to one of those.
        let padding = Matrix::zero((span.start % 8) as usize, data.width());
        let mut column = write_data::<F>(Matrix::stack(&[padding, data]).symbols());
        column.drain(..(u128::from(bytes.start) - span.start / 8 * self.row_bits()) as usize);
        column.truncate((bytes.end - bytes.start) as usize);
        Ok(column)
    }

    /// The rows that hold these `bytes`, in numbers too wide to overflow.
    pub(super) fn rows_of(&self, bytes: &Range<u64>) -> Range<u128> {
        let start = u128::from(bytes.start) * 8 / self.row_bits();
        start
            ..(u128::from(bytes.end) * 8)
                .div_ceil(self.row_bits())
                .max(start)
    }

    fn row_bits(&self) -> u128 {
        self.matrix.width() as u128 * u128::from(F::DATA_BITS)
    }
}
