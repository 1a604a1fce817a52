//! Exact products with a ternary polynomial, through a Fourier transform in doubles.
//!
//! Wasm has no product of 128 bits, which makes [`ring::PLAN`] slow there. This needs none.
//!
//! Over the reals, x^(N/2) plays the part of i, so a polynomial folds into N/2 complex coefficients
//! modulo x^(N/2) − i. A coefficient modulo q is too long for that, and goes in as two limbs.
//!
//! The three transforms have ten levels each, with roots that are right to 2⁻⁵⁰. So the error is
//! below 2⁻⁴⁴ times the Euclidean norms of the factors, which are at most 2²⁶·√N and √N. That is
//! 2⁻⁷, and rounding gives the true integers. Nothing branches on a coefficient, and no number is
//! small enough to be subnormal, which would take longer.

use std::{f64::consts::PI, sync::LazyLock};

use zeroize::{DefaultIsZeroes, Zeroizing};

use super::ring::{self, N, Poly, Q, Q_BITS};

const HALF: usize = N / 2;
const LIMB_BITS: usize = 26;

#[derive(Clone, Copy, Default)]
struct Complex {
    re: f64,
    im: f64,
}

impl DefaultIsZeroes for Complex {}

impl Complex {
    #[inline(always)]
    fn times(self, other: Self) -> Self {
        Self {
            re: self.re * other.re - self.im * other.im,
            im: self.re * other.im + self.im * other.re,
        }
    }

    #[inline(always)]
    fn sum_and_difference(self, other: Self) -> (Self, Self) {
        let (re, im) = (self.re + other.re, self.im + other.im);
        let sum = Self { re, im };
        let (re, im) = (self.re - other.re, self.im - other.im);
        (sum, Self { re, im })
    }
}

/// A tree, from index 1. Node k splits x^2m − r² into x^m − r and x^m + r, for its root r, and its
/// children 2k and 2k + 1 split those.
static ROOTS: LazyLock<Vec<Complex>> = LazyLock::new(|| {
    // As fractions of π, which are exact. The first root is that of i.
    let mut angles = vec![0.25; HALF];
    for node in 2..HALF {
        angles[node] = (angles[node / 2] + (node % 2) as f64) / 2.0;
    }
    let root = |angle: f64| {
        let (im, re) = (angle * PI).sin_cos();
        Complex { re, im }
    };
    angles.into_iter().map(root).collect()
});

/// Replaces each pair that one `level` of the tree joins by its `butterfly` with the node's root.
#[inline(always)]
fn pass(
    values: &mut [Complex],
    level: u32,
    butterfly: impl Fn(Complex, Complex, Complex) -> (Complex, Complex),
) {
    let blocks = values.chunks_exact_mut(HALF >> level);
    for (block, &root) in blocks.zip(&ROOTS[1 << level..]) {
        let (low, high) = block.split_at_mut(block.len() / 2);
        for (x, y) in low.iter_mut().zip(high) {
            (*x, *y) = butterfly(*x, *y, root);
        }
    }
}

/// Folds the polynomial whose coefficients are `number` of those in `poly`, and transforms it.
#[inline(always)]
fn transform(poly: &[u64], number: impl Fn(u64) -> f64) -> Zeroizing<Vec<Complex>> {
    let folded = poly.iter().zip(&poly[HALF..]).map(|(&re, &im)| Complex {
        re: number(re),
        im: number(im),
    });
    let mut values = Zeroizing::new(folded.collect::<Vec<_>>());
    for level in 0..HALF.ilog2() {
        pass(&mut values, level, |x, y, root| {
            x.sum_and_difference(y.times(root))
        });
    }
    values
}

/// The integer nearest to `x`, which is below 2⁵¹ in size. A cast would branch.
#[inline(always)]
fn round(x: f64) -> i64 {
    const SHIFT: f64 = (3u64 << 51) as f64;
    (x + SHIFT).to_bits() as i64 - SHIFT.to_bits() as i64
}

/// A number congruent to `x`·2²⁶ and below 2⁴⁹ + 2³⁶ in size, for `x` of at most 2³⁵.
#[inline(always)]
fn shift_by_a_limb(x: i64) -> i64 {
    const REST: usize = Q_BITS - LIMB_BITS;
    let wraps = (x + (1 << (REST - 1))) >> REST;
    ((x - (wraps << REST)) << LIMB_BITS) + wraps * ((1 << Q_BITS) - Q as i64)
}

/// The transform of a ternary polynomial, divided by N/2 as the inverse transform needs.
pub(super) struct Ternary(Zeroizing<Vec<Complex>>);

impl Ternary {
    /// Takes N `coefficients`, each of which is 0, 1 or q − 1.
    pub(super) fn new(coefficients: Zeroizing<Vec<u64>>) -> Self {
        let scaled = |x| f64::from(ring::add(x, 1) as i32 - 1) / HALF as f64;
        Self(transform(&coefficients, scaled))
    }

    /// Multiplies `poly` by it modulo q. The coefficients are below q, and have at most `bits`.
    pub(super) fn multiply(&self, poly: &mut Poly, bits: usize) {
        let low = self.times_limb(poly, 0);
        let high = (bits > LIMB_BITS).then(|| self.times_limb(poly, LIMB_BITS));
        let (first, second) = poly.split_at_mut(HALF);
        for (i, (re, im)) in first.iter_mut().zip(second).enumerate() {
            let high = high.as_ref().map_or_else(Complex::default, |high| high[i]);
            *re = ring::lift(round(low[i].re) + shift_by_a_limb(round(high.re)));
            *im = ring::lift(round(low[i].im) + shift_by_a_limb(round(high.im)));
        }
    }

    /// Its product with the limbs of `poly` that start at bit `start`, folded and not yet rounded.
    fn times_limb(&self, poly: &Poly, start: usize) -> Zeroizing<Vec<Complex>> {
        let limb = |x: u64| f64::from((x >> start) as i32 & ((1 << LIMB_BITS) - 1));
        let mut values = transform(poly, limb);
        for (value, &factor) in values.iter_mut().zip(self.0.iter()) {
            *value = value.times(factor);
        }
        for level in (0..HALF.ilog2()).rev() {
            pass(&mut values, level, |x, y, Complex { re, im }| {
                let (sum, difference) = x.sum_and_difference(y);
                (sum, difference.times(Complex { re, im: -im }))
            });
        }
        values
    }
}

#[cfg(test)]
mod tests {
    use std::array;

    use rand::Rng;

    use super::*;
    use crate::{SecretRng, math::ring::PLAN};

    #[test]
    fn products_are_those_of_the_integer_transform_with_room_to_spare() {
        let mut rng = SecretRng::insecure_from_seed(1);
        let mut below = |limit: u64| -> Poly { array::from_fn(|_| rng.next_u64() % limit) };
        let mut secrets = vec![[0; N], [1; N], [Q - 1; N]];
        secrets.push(array::from_fn(|i| [1, Q - 1][i % 2]));
        secrets.extend((0..8).map(|_| below(3).map(|x| ring::lift(x as i64 - 1))));
        let mut polys = Vec::new();
        for (bits, limit) in [(17, 1 << 17), (26, 1 << 26), (27, 1 << 27), (Q_BITS, Q)] {
            // The largest coefficient, and the largest whose low limb is full.
            let (most, full) = (limit - 1, (limit - 1).min(Q / (1 << 26) * (1 << 26) - 1));
            let alternating = array::from_fn(|i| full * (i as u64 % 2));
            let all = [[0; N], [most; N], [full; N], alternating, below(limit)];
            polys.extend(all.map(|poly| (bits, poly)));
        }

        for mut secret in secrets {
            let ternary = Ternary::new(Zeroizing::new(secret.to_vec()));
            PLAN.fwd(&mut secret);
            for &(bits, poly) in &polys {
                let (mut found, mut expected) = (poly, poly);
                ternary.multiply(&mut found, bits);
                PLAN.fwd(&mut expected);
                PLAN.mul_assign_normalize(&mut expected, &secret);
                PLAN.inv(&mut expected);
                assert_eq!(found, expected, "{bits} bits");

                let unrounded = ternary.times_limb(&poly, 0);
                let mut numbers = unrounded.iter().flat_map(|z| [z.re, z.im]);
                assert!(numbers.all(|x| (x - x.round()).abs() < 1.0 / 128.0));
            }
        }
    }
}
