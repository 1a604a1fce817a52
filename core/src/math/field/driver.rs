//! Cuts a product into blocks, so that its working memory is bounded and stays in the caches.
//!
//! The right matrix is stored as *panels*: a few columns each, from top to bottom. A block is some
//! rows by some panels. Its sums stay in the method's own form while the driver feeds it the depth
//! stretch by stretch, and are only then added to the caller's.

use std::ops::Range;

use super::{Field, buffer::view_mut, isa::Isa, read_data, symbols::add_to};
use crate::{math::ranges::stretches, schemes::Column};

/// A panel's depth, and the start of every stretch, is a multiple of this.
pub(super) const DEPTH_STEP: usize = 16;
/// A block starts at a multiple of this many panels.
pub(super) const PANEL_STEP: usize = 4;
/// The rows of a [`Stretch`] start a multiple of this many symbols apart.
pub(super) const STRIDE_STEP: usize = 64;

/// The sizes of a block and of the stretches that it is fed.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub(super) rows: usize,
    pub(super) depth: usize,
    pub(super) panels: usize,
}

/// How a family of fields multiplies matrices.
pub trait Method<F: Field> {
    /// The columns of a panel.
    const PANEL: usize;
    /// A block's rows are padded to a multiple of this.
    const ROW_STEP: usize;
    /// The bytes of [`DEPTH_STEP`] rows of a panel.
    const STEP_BYTES: usize;
    /// The largest block: a multiple of [`Self::ROW_STEP`], [`DEPTH_STEP`] and [`PANEL_STEP`].
    const BLOCK: Extent;

    /// Writes [`DEPTH_STEP`] `rows` of [`Self::PANEL`] symbols into `panel`, as step number `step`.
    fn store(rows: [&[F::Symbol]; DEPTH_STEP], step: usize, panel: &mut [u8]);

    /// Computes `product`, by calling [`Product::drive`].
    fn multiply(isa: impl Isa, product: Product<'_, F>);
}

/// The sums of one block. They are zero at the start and after [`Block::drain`].
pub(super) trait Block<F: Field> {
    /// Adds the product of one stretch.
    fn add(&mut self, stretch: &Stretch<'_, F>);

    /// Adds the sums to `target` and clears them.
    fn drain(&mut self, target: Target<'_>);
}

/// The operands of a block, over part of the depth.
pub(super) struct Stretch<'a, F: Field> {
    pub(super) extent: Extent,
    /// Rows of `stride` symbols. They are padded with zeros, also to whole [`Method::ROW_STEP`]s.
    pub(super) left: &'a [F::Symbol],
    pub(super) stride: usize,
    /// The row of the panels that goes with the first symbol of a row of `left`.
    pub(super) start: usize,
    right: Panels<'a>,
}

impl<F: Field> Stretch<'_, F> {
    /// The block's panel number `index` from top to bottom, if it has so many.
    #[inline(always)]
    pub(super) fn panel(&self, index: usize) -> Option<&[u8]> {
        let Panels { bytes, panel_bytes } = self.right;
        (index < self.extent.panels).then(|| &bytes[index * panel_bytes..][..panel_bytes])
    }
}

/// The stored right matrix.
#[derive(Clone, Copy)]
pub(super) struct Panels<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) panel_bytes: usize,
}

/// The part of the caller's sum that a block covers.
pub(super) struct Target<'a> {
    pub(super) rows: usize,
    pub(super) panels: usize,
    bytes: &'a mut [u8],
    row_bytes: usize,
    first_byte: usize,
}

impl Target<'_> {
    /// Adds one row of one panel, without the columns past the last.
    #[inline(always)]
    pub(super) fn add<F: Field, const PANEL: usize>(
        &mut self,
        row: usize,
        panel: usize,
        symbols: [F::Symbol; PANEL],
    ) {
        let row = &mut self.bytes[row * self.row_bytes..][..self.row_bytes];
        let sums = &mut row[self.first_byte + panel * size_of_val(&symbols)..];
        match sums.get_mut(..size_of_val(&symbols)) {
            Some(whole) => add_to::<F>(whole, symbols.iter().copied()),
            None => add_to::<F>(sums, symbols.iter().copied()),
        }
    }
}

/// Where the left matrix comes from.
pub(super) enum Left<'a, F: Field> {
    /// Row after row.
    Symbols(&'a [F::Symbol]),
    /// `delta` data symbols of each column in turn make a row.
    Columns {
        columns: &'a [Column<'a>],
        delta: usize,
        first_row: u64,
    },
}

/// `sum += left · right`, where no size is zero.
pub struct Product<'a, F: Field> {
    pub(super) left: Left<'a, F>,
    pub(super) right: Panels<'a>,
    pub(super) sum: &'a mut [u8],
    pub(super) rows: usize,
    pub(super) depth: usize,
    pub(super) width: usize,
}

impl<F: Field> Product<'_, F> {
    /// The size of every block but the last in each direction. Blocks are made even, since a thin
    /// one would be slow.
    pub(super) fn block(&self) -> Extent {
        let even = |total: usize, most: usize, step: usize| {
            total.div_ceil(total.div_ceil(most)).next_multiple_of(step)
        };
        let most = F::Method::BLOCK;
        Extent {
            rows: even(self.rows, most.rows, F::Method::ROW_STEP),
            depth: even(self.depth, most.depth, DEPTH_STEP),
            panels: even(self.panels(), most.panels, PANEL_STEP).min(self.panels()),
        }
    }

    /// The scratch bytes that [`Product::drive`] needs.
    pub(super) fn left_bytes(&self) -> usize {
        let block = self.block();
        block.rows * block.depth.next_multiple_of(STRIDE_STEP) * size_of::<F::Symbol>()
    }

    #[inline(always)]
    pub(super) fn drive(self, block: &mut impl Block<F>, scratch: &mut [u8]) {
        let (most, size) = (self.block(), size_of::<F::Symbol>());
        for panels in stretches(0..self.panels(), most.panels) {
            let right = Panels {
                bytes: &self.right.bytes[panels.start * self.right.panel_bytes..],
                ..self.right
            };
            for rows in stretches(0..self.rows, most.rows) {
                for depth in stretches(0..self.depth, most.depth) {
                    let stride = depth.len().next_multiple_of(STRIDE_STEP);
                    let left = view_mut(
                        scratch,
                        rows.len().next_multiple_of(F::Method::ROW_STEP) * stride,
                    );
                    self.load(&rows, &depth, stride, left);
                    block.add(&Stretch {
                        extent: Extent {
                            rows: rows.len(),
                            depth: depth.len(),
                            panels: panels.len(),
                        },
                        left,
                        stride,
                        start: depth.start,
                        right,
                    });
                }
                block.drain(Target {
                    rows: rows.len(),
                    panels: panels.len(),
                    bytes: &mut self.sum[rows.start * self.width * size..],
                    row_bytes: self.width * size,
                    first_byte: panels.start * F::Method::PANEL * size,
                });
            }
        }
    }

    fn panels(&self) -> usize {
        self.width.div_ceil(F::Method::PANEL)
    }

    /// Fills [`Stretch::left`].
    #[inline(never)]
    fn load(
        &self,
        rows: &Range<usize>,
        depth: &Range<usize>,
        stride: usize,
        out: &mut [F::Symbol],
    ) {
        let (out, padding) = out.split_at_mut(rows.len() * stride);
        padding.fill(F::Symbol::default());
        match self.left {
            Left::Symbols(symbols) => {
                for (row, out) in rows.clone().zip(out.chunks_exact_mut(stride)) {
                    out[..depth.len()].copy_from_slice(&symbols[row * self.depth..][depth.clone()]);
                }
            }
            // Column by column, so that each is read in order.
            Left::Columns {
                columns,
                delta,
                first_row,
            } => {
                let (first, last) = (depth.start / delta, (depth.end - 1) / delta);
                for (j, column) in (first..).zip(&columns[first..=last]) {
                    let (from, to) = (depth.start.max(j * delta), depth.end.min((j + 1) * delta));
                    for (row, out) in rows.clone().zip(out.chunks_exact_mut(stride)) {
                        let symbol = (first_row + row as u64) * delta as u64;
                        let out = &mut out[from - depth.start..to - depth.start];
                        read_data::<F>(column.raw, symbol + (from - j * delta) as u64, out);
                    }
                }
            }
        }
        for row in out.chunks_exact_mut(stride) {
            row[depth.len()..].fill(F::Symbol::default());
        }
    }
}
