//! Exact products of matrices of 32-bit words, and their portable kernel.

use crate::field::{
    ahead::Ahead,
    buffer::{view, view_mut},
    isa::Portable,
};

/// The columns of a panel.
pub(super) const PANEL: usize = 16;
/// A kernel's rows and depth are multiples of this.
pub(super) const TILE: usize = 4;
/// The greatest depth of a kernel's product. Each kernel's bounds rest on it.
pub(super) const DEPTH: usize = 256;

/// One row of a product: the three words of each entry, lowest first. The highest is below 2⁸.
pub(super) type Sums = [[u32; PANEL]; 3];

/// Multiplies a left matrix by one panel after another. Every byte slice starts on a cache line.
pub trait Kernel: Copy {
    /// The bytes that [`Kernel::pack`] writes.
    fn packed_bytes(rows: usize, depth: usize) -> usize;

    /// The bytes that [`Kernel::multiply`] works in.
    fn work_bytes(rows: usize, depth: usize) -> usize;

    /// Readies `rows` as number `tile` of the left matrix's `tiles`.
    fn pack(self, rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]);

    /// Sets each row of `sums` to that row of the packed matrix times `right`.
    fn multiply(
        self,
        packed: &[u8],
        right: &[[u32; PANEL]],
        work: &mut [u8],
        sums: &mut [Sums],
        ahead: &mut Ahead<'_>,
    );
}

impl Kernel for Portable {
    fn packed_bytes(rows: usize, depth: usize) -> usize {
        rows * depth * size_of::<u32>()
    }

    fn work_bytes(_: usize, _: usize) -> usize {
        0
    }

    fn pack(self, rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]) {
        let depth = rows[0].len();
        let packed = view_mut(packed, tiles * TILE * depth).chunks_exact_mut(depth);
        for (out, row) in packed.skip(tile * TILE).zip(rows) {
            out.copy_from_slice(row);
        }
    }

    /// Keeps each sum modulo 2⁶⁴, and the sum of the products' high halves, which is below 2⁴⁰. So
    /// is that of the low halves, which therefore follows from the two.
    fn multiply(
        self,
        packed: &[u8],
        right: &[[u32; PANEL]],
        _: &mut [u8],
        sums: &mut [Sums],
        _: &mut Ahead<'_>,
    ) {
        const LANES: usize = 8;
        let left = view::<u32>(packed, sums.len() * right.len());
        for (left, [low, middle, top]) in left.chunks_exact(right.len()).zip(sums) {
            for first in (0..PANEL).step_by(LANES) {
                let (mut wrapped, mut high) = ([0u64; LANES], [0u64; LANES]);
                for (&a, b) in left.iter().zip(right) {
                    for i in 0..LANES {
                        let product = u64::from(a) * u64::from(b[first + i]);
                        wrapped[i] = wrapped[i].wrapping_add(product);
                        high[i] = high[i].wrapping_add(product >> 32);
                    }
                }
                for (column, (wrapped, high)) in (first..).zip(wrapped.into_iter().zip(high)) {
                    let above = high + (wrapped.wrapping_sub(high << 32) >> 32);
                    low[column] = wrapped as u32;
                    (middle[column], top[column]) = (above as u32, (above >> 32) as u32);
                }
            }
        }
    }
}
