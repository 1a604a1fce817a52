//! Exact products of matrices of 32-bit words, and their portable kernel.

use crate::math::field::{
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

    fn work_bytes(_: usize, depth: usize) -> usize {
        PANEL * depth * size_of::<u32>()
    }

    fn pack(self, rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]) {
        let depth = rows[0].len();
        let packed = view_mut(packed, tiles * TILE * depth).chunks_exact_mut(depth);
        for (out, row) in packed.skip(tile * TILE).zip(rows) {
            out.copy_from_slice(row);
        }
    }

    fn multiply(
        self,
        packed: &[u8],
        right: &[[u32; PANEL]],
        work: &mut [u8],
        sums: &mut [Sums],
        _: &mut Ahead<'_>,
    ) {
        let depth = right.len();
        let columns = view_mut::<u32>(work, PANEL * depth);
        for (column, words) in columns.chunks_exact_mut(depth).enumerate() {
            for (word, row) in words.iter_mut().zip(right) {
                *word = row[column];
            }
        }
        let left = view::<u32>(packed, sums.len() * depth);
        for (row, [low, middle, top]) in left.chunks_exact(depth).zip(sums) {
            for (at, column) in columns.chunks_exact(depth).enumerate() {
                [low[at], middle[at], top[at]] = dot(row, column);
            }
        }
    }
}

/// Keeps the sum modulo 2⁶⁴, and the sum of the products' high halves, which is below 2⁴⁰. So is
/// that of the low halves, which therefore follows from the two.
#[inline]
fn dot(row: &[u32], column: &[u32]) -> [u32; 3] {
    let (mut wrapped, mut high) = (0u64, 0u64);
    for (&a, &b) in row.iter().zip(column) {
        let product = u64::from(a) * u64::from(b);
        wrapped = wrapped.wrapping_add(product);
        high = high.wrapping_add(product >> 32);
    }
    let above = high + (wrapped.wrapping_sub(high << 32) >> 32);
    [wrapped as u32, above as u32, (above >> 32) as u32]
}
