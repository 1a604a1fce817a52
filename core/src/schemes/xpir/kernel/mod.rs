//! Transforms, and sums of their products that are reduced once for a band of columns.
//!
//! Each level keeps the transforms of data and of queries in the form that it multiplies fastest.
//! The sums are the same on every level, so a cluster may mix them.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(test)]
mod simd_tests;

use super::{
    ROW_BYTES,
    ring::{self, N, PLAN, Poly, Q},
};
use crate::Simd;
#[cfg(target_arch = "x86_64")]
use crate::math::simd::Level;

/// The most columns whose products are summed before a reduction. The bounds allow no more.
pub(super) const WIDTH: usize = 8;
/// The most columns that may be added to a sum between [`open`] and [`close`].
pub(super) const OPEN_COLUMNS: usize = 4096;
/// The rows that [`multiply`] takes at once.
pub(super) const STREAMED_ROWS: usize = 2;
/// The rows of a [`Stack`].
pub(super) const STACK: usize = 8;
/// The lines of a transform.
pub(super) const LINES: usize = N / 8;

/// Eight values of a transform, at any alignment.
pub(super) type Line = [u8; 64];
pub(super) type Transform = [Line; LINES];
/// The same line of several rows of one column.
pub(super) type Stack = [Line; STACK];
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
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::transform(row, poly) },
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::transform(Some(row), poly) },
        _ => {
            for (x, &coefficient) in poly.iter_mut().zip(row.as_chunks().0) {
                *x = ring::lift(i16::from_le_bytes(coefficient).into());
            }
            PLAN.fwd(poly);
        }
    }
}

/// Transforms an a_j or b_j, into the form that [`multiply`] reads.
pub(super) fn transform_factor(simd: Simd, poly: &mut Poly) {
    const RADIX_SQUARED: u128 = (1 << (2 * RADIX_BITS)) % Q as u128;
    match simd.level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => {
            PLAN.fwd(poly);
            poly.iter_mut()
                .for_each(|x| *x = avx2::centre(*x).to_bits());
        }
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::transform_factor(poly) },
        _ => {
            PLAN.fwd(poly);
            poly.iter_mut()
                .for_each(|x| *x = reduce(u128::from(*x) * RADIX_SQUARED));
        }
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
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::close(sums) },
        _ => _ = sums,
    }
}

/// Adds `Σ_j X^j·Q_j` to the open sums of a and of b, for at most [`STREAMED_ROWS`].
///
/// `data` has those rows of each column in turn. For each line, `band` has the factors of at least as many columns, and at most [`WIDTH`].
pub(super) fn multiply(
    simd: Simd,
    data: &[&Transform],
    band: &[Factors],
    sums: &mut [[Transform; 2]],
) {
    match simd.level() {
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::multiply(data, band, sums) },
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::multiply(data, band, sums) },
        _ => {
            let columns = data.chunks(sums.len());
            for (row, [a, b]) in sums.iter_mut().enumerate() {
                for (line, factors) in band.chunks(band.len() / LINES).enumerate() {
                    let lines = columns.clone().map(|column| &column[row][line]);
                    add_band(lines, factors, [&mut a[line], &mut b[line]]);
                }
            }
        }
    }
}

/// Whether the level has [`multiply_stacks`]. AVX2 waits on arithmetic even for one query, so
/// gathering would only add work. The portable level keeps that order under test on any machine.
pub(super) fn has_stacks(simd: Simd) -> bool {
    match simd.level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => false,
        _ => true,
    }
}

/// Adds `Σ_j stacks[j]·Q_j` to one line of the open sums of at most [`STACK`] rows.
///
/// `bands` has that line's factors, for [`WIDTH`] columns each, and `next` those of the next call.
pub(super) fn multiply_stacks(
    simd: Simd,
    stacks: &[Stack],
    [bands, next]: [&[&[Factors]]; 2],
    sums: &mut [[Line; 2]],
) {
    match simd.level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unreachable!("this level has no stacks"),
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::multiply_stacks(stacks, [bands, next], sums) },
        _ => {
            _ = next;
            for (stacks, factors) in stacks.chunks(WIDTH).zip(bands) {
                for (row, sums) in sums.iter_mut().enumerate() {
                    add_band(
                        stacks.iter().map(|stack| &stack[row]),
                        factors,
                        sums.each_mut(),
                    );
                }
            }
        }
    }
}

/// Adds the products of at most [`WIDTH`] lines and their factors to one line of a and of b.
fn add_band<'a>(
    lines: impl Iterator<Item = &'a Line> + Clone,
    factors: &[Factors],
    sums: [&mut Line; 2],
) {
    for (side, sum) in sums.into_iter().enumerate() {
        let mut totals: [u64; 8] = bytemuck::cast(*sum);
        for (i, total) in totals.iter_mut().enumerate() {
            let value = |line: &Line| u128::from(u64::from_le_bytes(line.as_chunks().0[i]));
            let products = lines
                .clone()
                .zip(factors)
                .map(|(x, y)| value(x) * value(&y[side]));
            *total = ring::add(*total, reduce(products.sum()));
        }
        *sum = bytemuck::cast(totals);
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
