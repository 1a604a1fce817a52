//! The matrix product, as its callers see it.

use std::{array, convert::Infallible, marker::PhantomData, ops::Range};

use zeroize::Zeroize;

use super::{
    Field, OutOfRange,
    buffer::{Scratch, view_mut},
    driver::{DEPTH_STEP, Left, Method, Panels, Product},
    isa::{self, Isa, Task},
    unpack_wire,
};
use crate::{Aligned, Simd, math::ranges::stretches, schemes::Column};

/// The right-hand matrix of a product, `depth × width`, in the form that the kernels read.
///
/// A product runs on the calling thread. No kernel branches on a symbol or uses one as an address. A factor
/// is not wiped on drop, so keep a secret one in a [`zeroize::Zeroizing`].
pub struct Factor<F: Field> {
    simd: Simd,
    panels: Aligned,
    depth: usize,
    width: usize,
    field: PhantomData<F>,
}

impl<F: Field> Factor<F> {
    /// Takes `depth` rows of `width` symbols, for products with the kernels of `simd`.
    ///
    /// # Panics
    ///
    /// If there are more or fewer symbols.
    pub fn new(simd: Simd, symbols: &[F::Symbol], depth: usize, width: usize) -> Self {
        assert_eq!(symbols.len(), depth * width);
        let Ok(factor) = Self::from_rows(simd, depth, width, |row, out| {
            out.copy_from_slice(&symbols[row * width..][..width]);
            Ok::<_, Infallible>(())
        });
        factor
    }

    /// Takes rows of `width` symbols as they come over the wire.
    ///
    /// # Panics
    ///
    /// Unless each row has [`wire_bytes`](super::wire_bytes).
    pub fn from_wire<'a>(
        simd: Simd,
        mut rows: impl ExactSizeIterator<Item = &'a [u8]>,
        width: usize,
    ) -> Result<Self, OutOfRange> {
        Self::from_rows(simd, rows.len(), width, |_, out| {
            unpack_wire::<F>(rows.next().expect("the rows were counted"), out)
        })
    }

    /// The memory that a factor of these sizes takes. One of `n` times the depth takes at most `n`
    /// times as much.
    pub fn bytes(depth: usize, width: usize) -> usize {
        Aligned::<u8>::footprint(width.div_ceil(F::Method::PANEL) * Self::panel_bytes(depth))
    }

    /// Adds `left · self` to `sum`. A row of `left` has `depth` symbols, and one of `sum` `width`.
    ///
    /// # Panics
    ///
    /// Unless both have the same whole number of rows.
    pub fn multiply_add(&self, left: &[F::Symbol], sum: &mut [F::Symbol]) {
        if let Some(rows) = left.len().checked_div(self.depth) {
            assert_eq!(left.len(), rows * self.depth);
            let sum = bytemuck::cast_slice_mut(sum);
            self.multiply(Left::Symbols(left), rows, self.depth, sum);
        }
    }

    /// Adds `rows` of `X · self` to `sum`, which is little-endian symbols at any alignment.
    ///
    /// Row `r` of `X` is the data symbols `r·delta..(r + 1)·delta` of each column in turn, and then
    /// zeros if there are fewer than `depth / delta` columns.
    ///
    /// # Panics
    ///
    /// If there are more columns, or `sum` has another number of rows.
    pub fn accumulate(
        &self,
        columns: &[Column<'_>],
        delta: usize,
        rows: Range<u64>,
        sum: &mut [u8],
    ) {
        let depth = columns.len() * delta;
        assert!(depth <= self.depth, "more columns than the query has");
        let left = Left::Columns {
            columns,
            delta,
            first_row: rows.start,
        };
        self.multiply(
            left,
            rows.end.saturating_sub(rows.start) as usize,
            depth,
            sum,
        );
    }

    fn panel_bytes(depth: usize) -> usize {
        depth.div_ceil(DEPTH_STEP) * F::Method::STEP_BYTES
    }

    /// Asks `read` for each row in turn.
    fn from_rows<E>(
        simd: Simd,
        depth: usize,
        width: usize,
        mut read: impl FnMut(usize, &mut [F::Symbol]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let stride = width.next_multiple_of(F::Method::PANEL);
        let panel_bytes = Self::panel_bytes(depth);
        let mut panels = Aligned::zeroed(stride / F::Method::PANEL * panel_bytes);
        let mut scratch = Scratch::new([DEPTH_STEP * stride * size_of::<F::Symbol>()]);
        let [rows] = scratch.parts();
        let rows = view_mut::<F::Symbol>(rows, DEPTH_STEP * stride);
        for (step, numbers) in stretches(0..depth, DEPTH_STEP).enumerate() {
            rows[numbers.len() * stride..].fill(F::Symbol::default());
            for (i, row) in numbers.enumerate() {
                read(row, &mut rows[i * stride..][..width])?;
            }
            isa::run(
                simd,
                Store::<F> {
                    rows,
                    step,
                    panels: &mut panels,
                    panel_bytes,
                },
            );
        }
        Ok(Self {
            simd,
            panels,
            depth,
            width,
            field: PhantomData,
        })
    }

    fn multiply(&self, left: Left<'_, F>, rows: usize, depth: usize, sum: &mut [u8]) {
        assert_eq!(sum.len(), rows * self.width * size_of::<F::Symbol>());
        if depth == 0 || sum.is_empty() {
            return;
        }
        let right = Panels {
            bytes: &self.panels,
            panel_bytes: Self::panel_bytes(self.depth),
        };
        isa::run(
            self.simd,
            Product {
                left,
                right,
                sum,
                rows,
                depth,
                width: self.width,
            },
        );
    }
}

impl<F: Field> Zeroize for Factor<F> {
    fn zeroize(&mut self) {
        self.panels.wipe();
    }
}

/// Deals [`DEPTH_STEP`] rows out to the panels.
struct Store<'a, F: Field> {
    rows: &'a [F::Symbol],
    step: usize,
    panels: &'a mut [u8],
    panel_bytes: usize,
}

impl<F: Field> Task for Store<'_, F> {
    #[inline(always)]
    fn run(self, _: impl Isa) {
        let (stride, columns) = (self.rows.len() / DEPTH_STEP, F::Method::PANEL);
        for (index, panel) in self.panels.chunks_exact_mut(self.panel_bytes).enumerate() {
            let rows =
                array::from_fn(|row| &self.rows[row * stride + index * columns..][..columns]);
            F::Method::store(rows, self.step, panel);
        }
    }
}

impl<F: Field> Task for Product<'_, F> {
    #[inline(always)]
    fn run(self, isa: impl Isa) {
        F::Method::multiply(isa, self);
    }
}
