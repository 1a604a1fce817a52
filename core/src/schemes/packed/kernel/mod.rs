//! The loops that packing spends its time in: `M·y` for each query, and the transforms that
//! prepare M. Every level gives the same `M·y`, and transforms that are equal modulo q.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(test)]
mod simd_tests;
mod strips;

pub(super) use self::strips::{Factor, LANES, Line, Step, Strip};
use super::Words;
use crate::{
    Simd,
    math::{
        ring::{N, Poly, Q},
        simd::Level,
    },
};

/// The rows of M that share each load of y.
pub(super) const ROWS_AT_ONCE: usize = 4;

/// y switched to the modulus 2⁶⁴, where products wrap and need no reduction. A coefficient is
/// `low + 2³²·high`.
#[repr(C, align(64))]
pub(super) struct Limbs {
    low: [i32; N],
    high: [i32; N],
}

impl Limbs {
    pub(super) fn new(key: &Poly) -> Self {
        let q = u128::from(Q);
        let wide = key.map(|y| (((u128::from(y) << 64) + q / 2) / q) as u64);
        Self {
            low: wide.map(|y| y as i32),
            // The low limb is signed, so it borrows from this one.
            high: wide.map(|y| (y.wrapping_add(1 << 31) >> 32) as i32),
        }
    }
}

/// The top 32 bits of a sum of products, from the sums for each limb.
#[inline(always)]
fn top_bits(low: impl IntoIterator<Item = i64>, high: impl IntoIterator<Item = i32>) -> u32 {
    let carry = low.into_iter().fold(0, i64::wrapping_add) >> 32;
    high.into_iter().fold(carry as i32, i32::wrapping_add) as u32
}

/// The loops for one instruction set. A value is the proof that the processor has what they use,
/// which for AVX-512 is less than a [`Simd`] of that level stands for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Kernel(Level);

impl Kernel {
    pub(super) fn new(simd: Simd) -> Self {
        Self(simd.level())
    }

    /// The top 32 bits of the wrapping product of each of `rows` with `key`. If they are `new` to the cache,
    /// AVX-512 fetches the row after each meanwhile. AVX2 gains nothing by that.
    pub(super) fn multiply_rows(
        self,
        rows: [&Words; ROWS_AT_ONCE],
        key: &Limbs,
        new: bool,
    ) -> [u32; ROWS_AT_ONCE] {
        match self.0 {
            Level::Portable => {
                _ = new;
                portable::multiply_rows(rows, key)
            }
            // SAFETY: `self` proves that the processor has these instructions.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { neon::multiply_rows(rows, key) },
            // SAFETY: `self` proves that the processor has these instructions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::multiply_rows(rows, key) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::multiply_rows(rows, key, new) },
        }
    }

    /// Applies `step` to each of the polynomials of `strip`.
    pub(super) fn apply(self, step: Step<'_>, strip: &mut Strip) {
        match self.0 {
            Level::Portable => portable::apply(step, strip),
            #[cfg(target_arch = "aarch64")]
            Level::Neon => neon::apply(step, strip),
            // SAFETY: `self` proves that the processor has these instructions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::apply(step, strip) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::apply(step, strip) },
        }
    }
}
