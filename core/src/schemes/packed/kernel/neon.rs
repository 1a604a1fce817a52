//! NEON, which every AArch64 processor has, with its fused multiply-add.

use std::{arch::aarch64::*, array::from_fn};

use bytemuck::cast;

use super::{
    LANES, Limbs, Line, ROWS_AT_ONCE, Step, Strip, Words,
    strips::{self, Lanes},
    top_bits,
};
use crate::math::ring::{N, Q};

/// The low limbs need whole products, two at a time. Of the products with the high limbs only 32 bits count.
#[target_feature(enable = "neon")]
pub(super) fn multiply_rows(rows: [&Words; ROWS_AT_ONCE], key: &Limbs) -> [u32; ROWS_AT_ONCE] {
    let mut lows = [[vdupq_n_s64(0); 2]; ROWS_AT_ONCE];
    let mut highs = [vdupq_n_s32(0); ROWS_AT_ONCE];
    for at in 0..N / 4 {
        let low: int32x4_t = cast(key.low.as_chunks::<4>().0[at]);
        let high: int32x4_t = cast(key.high.as_chunks::<4>().0[at]);
        for i in 0..ROWS_AT_ONCE {
            let entries: int32x4_t = cast(rows[i].as_chunks::<16>().0[at]);
            lows[i][0] = vmlal_s32(lows[i][0], vget_low_s32(entries), vget_low_s32(low));
            lows[i][1] = vmlal_high_s32(lows[i][1], entries, low);
            highs[i] = vmlaq_s32(highs[i], entries, high);
        }
    }
    from_fn(|i| top_bits(cast::<_, [i64; 4]>(lows[i]), cast::<_, [i32; 4]>(highs[i])))
}

pub(super) fn apply(step: Step<'_>, strip: &mut Strip) {
    strips::apply::<Fused>(step, strip);
}

/// The compiler puts these lanes in vectors, since NEON is part of the target.
#[derive(Clone, Copy)]
struct Fused(Line);

impl Lanes for Fused {
    #[inline(always)]
    fn load(line: &Line) -> Self {
        Self(*line)
    }

    #[inline(always)]
    fn of_bytes(bytes: [u8; LANES]) -> Self {
        Self(Line::of_bytes(bytes))
    }

    #[inline(always)]
    fn line(self) -> Line {
        self.0
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.add(other.0))
    }

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0.sub(other.0))
    }

    /// Takes the nearest multiple of q, exactly.
    #[inline(always)]
    fn reduce(self) -> Self {
        let quotient = |x: f64| x.mul_add(1.0 / Q as f64, strips::ROUNDER) - strips::ROUNDER;
        Self(from_fn(|i| {
            quotient(self.0[i]).mul_add(-(Q as f64), self.0[i])
        }))
    }

    /// A fused multiply-add recovers what rounding took from the product.
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        let rounded: Line = from_fn(|i| self.0[i] * factor);
        let lost = from_fn(|i| self.0[i].mul_add(factor, -rounded[i]));
        Self(rounded).reduce().add(Self(lost))
    }
}
