//! The matrix product.

use std::ops::Range;

use zeroize::Zeroize;

use super::{Field, OutOfRange, read_data, symbols::add_to, unpack_wire};
use crate::{Simd, scheme::Column};

/// The right-hand matrix of a product, `depth × width`. It is wiped only on request.
pub struct Factor<F: Field> {
    symbols: Vec<F::Symbol>,
    depth: usize,
    width: usize,
}

impl<F: Field> Factor<F> {
    /// Takes `depth` rows of `width` symbols.
    pub fn new(_simd: Simd, symbols: &[F::Symbol], depth: usize, width: usize) -> Self {
        assert_eq!(symbols.len(), depth * width);
        Self {
            symbols: symbols.to_vec(),
            depth,
            width,
        }
    }

    /// Takes rows of `width` symbols as they come over the wire.
    pub fn from_wire<'a>(
        _simd: Simd,
        rows: impl ExactSizeIterator<Item = &'a [u8]>,
        width: usize,
    ) -> Result<Self, OutOfRange> {
        let depth = rows.len();
        let mut symbols = vec![F::Symbol::default(); depth * width];
        for (row, out) in rows.zip(symbols.chunks_exact_mut(width)) {
            unpack_wire::<F>(row, out)?;
        }
        Ok(Self {
            symbols,
            depth,
            width,
        })
    }

    /// The most memory that a factor of these sizes takes.
    pub fn bytes(depth: usize, width: usize) -> usize {
        depth * width * size_of::<F::Symbol>()
    }

    /// Adds `left · self` to `sum`. A row of `left` has `depth` symbols, and one of `sum` `width`.
    pub fn multiply_add(&self, left: &[F::Symbol], sum: &mut [F::Symbol]) {
        for (left, sum) in left.chunks(self.depth).zip(sum.chunks_mut(self.width)) {
            self.add_row(left, bytemuck::cast_slice_mut(sum));
        }
    }

    /// Adds `rows` of `X · self` to `sum`, which is little-endian symbols at any alignment.
    ///
    /// Row `r` of `X` is the data symbols `r·delta..(r + 1)·delta` of each column in turn.
    pub fn accumulate(
        &self,
        columns: &[Column<'_>],
        delta: usize,
        rows: Range<u64>,
        sum: &mut [u8],
    ) {
        let mut left = vec![F::Symbol::default(); columns.len() * delta];
        for (row, sum) in rows.zip(sum.chunks_mut(self.width * size_of::<F::Symbol>())) {
            for (column, out) in columns.iter().zip(left.chunks_mut(delta)) {
                read_data::<F>(column.raw, row * delta as u64, out);
            }
            self.add_row(&left, sum);
        }
    }

    fn add_row(&self, left: &[F::Symbol], sum: &mut [u8]) {
        for (&a, row) in left.iter().zip(self.symbols.chunks(self.width)) {
            for (sum, &b) in sum.chunks_exact_mut(size_of::<F::Symbol>()).zip(row) {
                add_to::<F>(sum, F::mul(a, b));
            }
        }
    }
}

impl<F: Field> Zeroize for Factor<F> {
    fn zeroize(&mut self) {
        self.symbols.as_mut_slice().zeroize();
    }
}
