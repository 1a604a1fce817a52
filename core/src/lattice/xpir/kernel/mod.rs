//! Transforms, and sums of their products that are reduced once for a band of columns.
//!
//! Each level keeps the transforms of data and of queries in the form that it multiplies fastest.
//! The sums are the same on every level, so a cluster may mix them.

use super::ring::{self, N, PLAN, Poly, Q};
use crate::Simd;

/// The most columns whose products are summed before a reduction.
pub(super) const WIDTH: usize = 8;
/// The values in a cache line.
pub(super) const LINE: usize = 8;

/// The words of a transform, at any alignment.
pub(super) type Transform = [[u8; 8 * LINE]; N / LINE];
/// A line of the transform of a_j, and the same line of b_j's.
pub(super) type Factors = [[u64; LINE]; 2];

/// The integer levels hold a query's values times 2 to this power, for Montgomery's reduction.
const RADIX_BITS: u32 = 52;
/// q⁻¹ modulo 2⁶⁴. With q = 1 − x and 2¹⁶ dividing x, the geometric series ends after x³.
const Q_INVERSE: u64 = {
    let x = 1u64.wrapping_sub(Q);
    (1 + x).wrapping_mul(1 + x.wrapping_mul(x))
};

/// Transforms a row of a column. A short row ends in zeros.
pub(super) fn transform(_simd: Simd, raw: &[u8], poly: &mut Poly) {
    let mut row = [0i16; N];
    bytemuck::cast_slice_mut(&mut row)[..raw.len()].copy_from_slice(raw);
    for (x, &coefficient) in poly.iter_mut().zip(&row) {
        *x = ring::lift(coefficient.into());
    }
    PLAN.fwd(poly);
}

/// Transforms the coefficients of an a_j or b_j.
pub(super) fn transform_query(_simd: Simd, poly: &mut Poly) {
    const RADIX_SQUARED: u128 = (1 << (2 * RADIX_BITS)) % Q as u128;
    PLAN.fwd(poly);
    for x in poly {
        *x = reduce(u128::from(*x) * RADIX_SQUARED);
    }
}

/// Adds `Σ_j transforms[j]·Q_j` to the two transforms of `sum`.
pub(super) fn multiply(
    _simd: Simd,
    transforms: &[&Transform],
    band: &[Factors],
    sum: &mut [Transform],
) {
    for (line, factors) in band.chunks(band.len() / (N / LINE)).enumerate() {
        for (side, sum) in sum.iter_mut().enumerate() {
            let sum = &mut sum[line].as_chunks_mut().0[..];
            for (i, word) in sum.iter_mut().enumerate() {
                let products = transforms.iter().zip(factors).map(|(x, factors)| {
                    let x = u64::from_le_bytes(x[line].as_chunks().0[i]);
                    u128::from(x) * u128::from(factors[side][i])
                });
                *word = ring::add(u64::from_le_bytes(*word), reduce(products.sum())).to_le_bytes();
            }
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
