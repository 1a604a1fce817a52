//! Transforms, and sums of their products that are reduced once for a band of columns.
//!
//! Each level keeps the transforms of data and of queries in the form that it multiplies fastest.
//! The sums are the same on every level, so a cluster may mix them.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod float;
#[cfg(test)]
mod simd_tests;

use super::{
    ROW_BYTES,
    ring::{self, N, PLAN, Poly, Q},
};
use crate::{Simd, simd::Level};

/// The most columns whose products are summed before a reduction. The bounds allow no more.
pub(super) const WIDTH: usize = 8;
/// The lines of a transform.
pub(super) const LINES: usize = N / 8;

/// Eight values of a transform, at any alignment.
pub(super) type Line = [u8; 64];
pub(super) type Transform = [Line; LINES];
/// A line of the transform of a_j, and the same line of b_j's.
pub(super) type Factors = [Line; 2];

/// The integer levels hold a query's values times 2 to this power, for Montgomery's reduction.
const RADIX_BITS: u32 = 52;
/// q⁻¹ modulo 2⁶⁴. With q = 1 − x and 2¹⁶ dividing x, the geometric series ends after x³.
const Q_INVERSE: u64 = {
    let x = 1u64.wrapping_sub(Q);
    (1 + x).wrapping_mul(1 + x.wrapping_mul(x))
};

/// Transforms a row of a column. A short row ends in zeros.
pub(super) fn transform(simd: Simd, raw: &[u8], poly: &mut Poly) {
    let Ok(row) = <&[u8; ROW_BYTES]>::try_from(raw) else {
        let mut padded = [0; ROW_BYTES];
        padded[..raw.len()].copy_from_slice(raw);
        return transform(simd, &padded, poly);
    };
    match simd.level() {
        Level::Portable => {
            for (x, &coefficient) in poly.iter_mut().zip(row.as_chunks().0) {
                *x = ring::lift(i16::from_le_bytes(coefficient).into());
            }
            PLAN.fwd(poly);
        }
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { float::transform(row, poly) },
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => {
            // SAFETY: `simd` proves that the processor has this level.
            unsafe { avx512::widen(row, poly) };
            PLAN.fwd(poly);
        }
    }
}

/// Puts the transform of an a_j or b_j in the form that [`multiply`] reads.
pub(super) fn arrange(simd: Simd, values: &mut Poly) {
    const RADIX_SQUARED: u128 = (1 << (2 * RADIX_BITS)) % Q as u128;
    for x in values {
        *x = match simd.level() {
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => float::centre(*x).to_bits(),
            _ => reduce(u128::from(*x) * RADIX_SQUARED),
        };
    }
}

/// Puts sums in the form that [`multiply`] adds to, until [`close`].
pub(super) fn open(simd: Simd, sums: &mut [Line]) {
    match simd.level() {
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::open(sums) },
        _ => _ = sums,
    }
}

/// Makes sums integers below q again.
pub(super) fn close(simd: Simd, sums: &mut [Line]) {
    match simd.level() {
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::close(sums) },
        _ => _ = sums,
    }
}

/// Adds `Σ_j columns[j]·Q_j` to open `sums`, which are the same lines of a and of b.
///
/// For each of those lines, `band` has the factors of at least as many columns.
pub(super) fn multiply(simd: Simd, columns: &[&[Line]], band: &[Factors], sums: [&mut [Line]; 2]) {
    match simd.level() {
        Level::Portable => multiply_portable(columns, band, sums),
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::multiply(columns, band, sums) },
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::multiply(columns, band, sums) },
    }
}

fn multiply_portable(columns: &[&[Line]], band: &[Factors], sums: [&mut [Line]; 2]) {
    let values = bytemuck::cast::<Line, [u64; 8]>;
    for (side, sums) in sums.into_iter().enumerate() {
        let factors = band.chunks(band.len() / sums.len());
        for (line, (sum, factors)) in sums.iter_mut().zip(factors).enumerate() {
            let mut totals = values(*sum);
            for (i, total) in totals.iter_mut().enumerate() {
                let value = |line: &Line| u128::from(u64::from_le_bytes(line.as_chunks().0[i]));
                let terms = columns.iter().zip(factors);
                let products = terms.map(|(x, y)| value(&x[line]) * value(&y[side]));
                *total = ring::add(*total, reduce(products.sum()));
            }
            *sum = bytemuck::cast(totals);
        }
    }
}

/// Divides `x`, which is at most [`WIDTH`]·q², by 2⁵² modulo q.
#[inline]
fn reduce(x: u128) -> u64 {
    let multiple = (x as u64).wrapping_mul(Q_INVERSE) & ((1 << RADIX_BITS) - 1);
    let cancelled = (u128::from(multiple) * u128::from(Q)) >> RADIX_BITS;
    // The first term is below 2q, and the second below q.
    let quotient = ring::lift((x >> RADIX_BITS) as i64 - cancelled as i64);
    ring::add(quotient, 0)
}

/// Asks for a line further on in a kept transform, or in the next row's, which follows it.
#[cfg(target_arch = "x86_64")]
#[inline]
#[target_feature(enable = "sse")]
fn prefetch(line: &Line) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    const AHEAD: usize = 4;

    _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(line).wrapping_add(AHEAD).cast());
}
