//! Multiplications by a lane, on bytes that are widened to 16 bits. Every AArch64 processor has them.
//!
//! A word is `low + 2¹⁶·high` with both limbs signed. Products with the low limb are summed in 32 bits.
//! Of those with the high limb only 16 bits count, so they take half the instructions. Both sums wrap.

use std::{arch::aarch64::*, array::from_fn, mem::MaybeUninit};

use bytemuck::cast;

use super::{DEPTH, Factors, Filling, Line, QUAD, Quads, STREAMS, Sums, Tiles};

/// 32 rows of one column.
type Rows = [int16x8_t; 4];

#[inline]
#[target_feature(enable = "neon")]
fn widen(line: &Line, half: usize) -> Rows {
    let [a, b]: [int8x16_t; 2] = cast(line.as_chunks::<32>().0[half]);
    let low = |bytes| vmovl_s8(vget_low_s8(bytes));
    [low(a), vmovl_high_s8(a), low(b), vmovl_high_s8(b)]
}

/// The sums of 32 rows.
struct Totals {
    low: [int32x4_t; 8],
    high: Rows,
}

impl Totals {
    /// Adds the products of `rows` with the word whose limbs are in the lanes `LOW` and `HIGH`.
    #[inline]
    #[target_feature(enable = "neon")]
    fn add<const LOW: i32, const HIGH: i32>(&mut self, rows: Rows, limbs: int16x8_t) {
        for (i, rows) in rows.into_iter().enumerate() {
            self.low[2 * i] = vmlal_laneq_s16::<LOW>(self.low[2 * i], vget_low_s16(rows), limbs);
            self.low[2 * i + 1] = vmlal_high_laneq_s16::<LOW>(self.low[2 * i + 1], rows, limbs);
            self.high[i] = vmlaq_laneq_s16::<HIGH>(self.high[i], rows, limbs);
        }
    }
}

/// Adds to a tile's sums the products of `factors` with `rows(column, half)`.
#[inline]
#[target_feature(enable = "neon")]
fn add_products(sums: &mut Sums, factors: &[[u32; QUAD]], rows: impl Fn(usize, usize) -> Rows) {
    for (half, sums) in sums.as_chunks_mut::<128>().0.iter_mut().enumerate() {
        let mut totals = Totals {
            low: cast(*sums),
            high: [vdupq_n_s16(0); 4],
        };
        for (step, &limbs) in factors.iter().enumerate() {
            let (j, limbs) = (QUAD * step, cast(limbs));
            totals.add::<0, 4>(rows(j, half), limbs);
            totals.add::<1, 5>(rows(j + 1, half), limbs);
            totals.add::<2, 6>(rows(j + 2, half), limbs);
            totals.add::<3, 7>(rows(j + 3, half), limbs);
        }
        let high: [int16x4_t; 8] = cast(totals.high);
        let joined = |i: usize| vaddq_s32(totals.low[i], vshll_n_s16::<16>(high[i]));
        *sums = cast(from_fn::<_, 8, _>(joined));
    }
}

#[target_feature(enable = "neon")]
pub(super) fn stream(columns: [Tiles; STREAMS], queries: &[Quads], sums: &mut [Sums]) {
    for (tile, sums) in sums.chunks_exact_mut(queries.len()).enumerate() {
        for (sums, quads) in sums.iter_mut().zip(queries) {
            add_products(sums, quads, |j, half| widen(&columns[j][tile], half));
        }
    }
}

#[target_feature(enable = "neon")]
pub(super) fn multiply(
    tile: &[[Line; QUAD]],
    next: &mut Filling,
    factors: &[Factors],
    sums: &mut [Sums],
) {
    let mut widened = [MaybeUninit::uninit(); DEPTH];
    let widened = &mut widened[..tile.len() * QUAD];
    for (halves, line) in widened.iter_mut().zip(tile.as_flattened()) {
        halves.write([widen(line, 0), widen(line, 1)]);
    }
    // SAFETY: the loop has written every one.
    let widened = unsafe { widened.assume_init_ref() };
    for (sums, factors) in sums.iter_mut().zip(factors) {
        next.step();
        add_products(sums, &factors.quads[..tile.len()], |j, half| {
            widened[j][half]
        });
    }
}
