//! The secret and the noise of Ring-LWE. Nothing here branches on either.

use rand::Rng;
use zeroize::Zeroizing;

#[cfg(target_arch = "wasm32")]
use super::ring_floats::Ternary;
use super::{
    noise,
    ring::{self, N, Poly, Q, Q_BITS},
};
use crate::SecretRng;

/// The parameter of the centred binomial noise.
const ETA: u32 = 21;
/// The variance of a coefficient of the noise.
pub(crate) const NOISE_VARIANCE: f64 = ETA as f64 / 2.0;
/// The variance of a coefficient of the secret.
pub(crate) const SECRET_VARIANCE: f64 = 2.0 / 3.0;

/// The transform of a ternary polynomial. Wasm has a twin of this, with the same products.
#[cfg(not(target_arch = "wasm32"))]
struct Ternary(Zeroizing<Vec<u64>>);

#[cfg(not(target_arch = "wasm32"))]
impl Ternary {
    fn new(mut coefficients: Zeroizing<Vec<u64>>) -> Self {
        ring::PLAN.fwd(&mut coefficients);
        Self(coefficients)
    }

    fn multiply(&self, poly: &mut Poly, _bits: usize) {
        ring::PLAN.fwd(poly);
        ring::PLAN.mul_assign_normalize(poly, &self.0);
        ring::PLAN.inv(poly);
    }
}

/// A ternary secret. It stays in one place on the heap, so moves leave no copies.
pub(crate) struct RingSecret(Ternary);

impl RingSecret {
    pub(crate) fn draw(rng: &mut SecretRng) -> Self {
        // Scaling 64 bits to three values is uniform within 2⁻⁶⁴, and needs no rejection.
        let ternary = |word: u64| ((u128::from(word) * 3) >> 64) as i64 - 1;
        let coefficients = (0..N).map(|_| ring::lift(ternary(rng.next_u64())));
        Self(Ternary::new(Zeroizing::new(coefficients.collect())))
    }

    /// Multiplies the coefficients in `poly` by the secret.
    pub(crate) fn multiply(&self, poly: &mut Poly) {
        self.0.multiply(poly, Q_BITS);
    }

    /// The same modulo 2^`BITS`, for coefficients below that. Only so many bits of the result count.
    pub(crate) fn multiply_wrapping<const BITS: usize>(&self, poly: &mut Poly) {
        // Over the integers the product is below N·2^BITS in size, so with that added it is
        // positive and below q.
        const { assert!((N as u64) << BITS < Q / 2) };
        self.0.multiply(poly, BITS);
        for x in poly {
            *x = ring::add(*x, (N as u64) << BITS);
        }
    }
}

/// Adds fresh noise to each coefficient.
pub(crate) fn add_noise(poly: &mut Poly, rng: &mut SecretRng) {
    for x in poly {
        *x = ring::add(*x, ring::lift(noise::binomial::<ETA>(rng).into()));
    }
}
