//! Plain Rust. It needs no fused multiply-add, which is very slow where it has to be emulated.

use std::array::from_fn;

use super::{
    LANES, Limbs, Line, ROWS_AT_ONCE, Step, Strip, Words,
    strips::{self, Lanes, ROUNDER},
    top_bits,
};
use crate::math::{byte_scan::words, ring::Q};

pub(super) fn multiply_rows(rows: [&Words; ROWS_AT_ONCE], key: &Limbs) -> [u32; ROWS_AT_ONCE] {
    rows.map(|row| {
        let entries = || words(row).map(u32::cast_signed);
        let low = entries().zip(&key.low);
        let high = entries().zip(&key.high);
        top_bits(
            low.map(|(m, &y)| i64::from(m) * i64::from(y)),
            high.map(|(m, &y)| m.wrapping_mul(y)),
        )
    })
}

pub(super) fn apply(step: Step<'_>, strip: &mut Strip) {
    strips::apply::<Line>(step, strip);
}

/// `x·y`, which must be below 2⁵¹ in size, rounded to an integer.
#[inline(always)]
fn round_product(x: f64, y: f64) -> i64 {
    (x * y + ROUNDER).to_bits() as i64 - ROUNDER.to_bits() as i64
}

impl Lanes for Line {
    #[inline(always)]
    fn load(line: &Line) -> Self {
        *line
    }

    #[inline(always)]
    fn of_bytes(bytes: [u8; LANES]) -> Self {
        bytes.map(|byte| byte.cast_signed().into())
    }

    #[inline(always)]
    fn line(self) -> Line {
        self
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        from_fn(|i| self[i] + other[i])
    }

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        from_fn(|i| self[i] - other[i])
    }

    #[inline(always)]
    fn reduce(self) -> Self {
        // The quotient is at most 4, so its product with q is exact.
        from_fn(|i| self[i] - (self[i] * (1.0 / Q as f64) + ROUNDER - ROUNDER) * Q as f64)
    }

    /// Doubles estimate the quotient, within B/8 after two roundings, and wrapping integers give
    /// the exact remainder.
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        let scaled = factor * (1.0 / Q as f64);
        from_fn(|i| {
            let multiple = round_product(self[i], scaled).wrapping_mul(Q as i64);
            let product = (self[i] as i64).wrapping_mul(factor as i64);
            product.wrapping_sub(multiple) as f64
        })
    }
}
