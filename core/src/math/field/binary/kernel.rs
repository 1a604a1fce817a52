//! Products of matrices of bits, and their portable kernel.
//!
//! Every matrix here is in *bands* of eight rows, with one byte for each column of a band and the
//! first row in the lowest bit. Eight bytes of the left matrix are therefore a linear map, which
//! takes a byte of the right matrix to a byte of the product.

use bytemuck::Pod;

use crate::math::field::isa::Portable;

/// The columns of a panel.
pub(super) const PANEL: usize = 64;
/// The bands of the left matrix that a kernel takes at once.
pub(super) const TILE: usize = 3;

/// One band of one panel.
pub(super) type Line = [u8; PANEL];

/// Applies 8 × 8 maps to lines.
pub trait Kernel: Copy {
    /// A map, ready to be applied.
    type Map: Pod;
    /// A line, ready for maps to be applied to it.
    type Input: Pod;

    /// Readies the map whose columns are the bytes of `columns`.
    fn map(self, columns: u64) -> Self::Map;

    /// Readies a line.
    fn input(self, line: Line) -> Self::Input;

    /// For each band `i`, the sum over `k` of `maps[k][i]` applied to `inputs[k]`.
    fn apply(self, maps: &[[Self::Map; TILE]], inputs: &[Self::Input]) -> [Line; TILE];
}

impl Kernel for Portable {
    /// Each column, in every byte of a word.
    type Map = [u64; 8];
    /// For each row, bytes of all ones where it has a one.
    type Input = [[u64; 8]; 8];

    #[inline(always)]
    fn map(self, columns: u64) -> Self::Map {
        columns
            .to_le_bytes()
            .map(|column| u64::from_le_bytes([column; 8]))
    }

    #[inline(always)]
    fn input(self, line: Line) -> Self::Input {
        std::array::from_fn(|row| bytemuck::cast(line.map(|byte| (byte >> row & 1).wrapping_neg())))
    }

    fn apply(self, maps: &[[Self::Map; TILE]], inputs: &[Self::Input]) -> [Line; TILE] {
        let mut sums = [[0u64; 8]; TILE];
        for (maps, rows) in maps.iter().zip(inputs) {
            for (k, row) in rows.iter().enumerate() {
                for (sum, map) in sums.iter_mut().zip(maps) {
                    for (sum, ones) in sum.iter_mut().zip(row) {
                        *sum ^= ones & map[k];
                    }
                }
            }
        }
        bytemuck::cast(sums)
    }
}
