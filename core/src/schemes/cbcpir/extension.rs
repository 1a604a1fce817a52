//! F_(q^s) as polynomials over F_q modulo an irreducible one, lowest coefficient first.

use std::mem;

use super::matrix::is_zero;
use crate::{
    SecretRng,
    math::field::{Field, fill_uniform},
};

/// A monic polynomial `x^s + …`. It is independent of every secret, and need not be hidden.
pub(super) struct Modulus<F: Field> {
    /// The `s` coefficients below the leading one.
    pub(super) low: Vec<F::Symbol>,
}

impl<F: Field> Modulus<F> {
    /// An irreducible polynomial of degree `s ≥ 2`. About one in `s` is.
    pub(super) fn irreducible(s: usize, rng: &mut SecretRng) -> Self {
        let low = vec![F::Symbol::default(); s];
        let mut modulus = Self { low };
        loop {
            fill_uniform::<F>(rng, &mut modulus.low);
            if modulus.is_irreducible() {
                return modulus;
            }
        }
    }

    /// Ben-Or's test: a factor of degree d also divides `x^(q^d) − x`.
    pub(super) fn is_irreducible(&self) -> bool {
        let s = self.low.len();
        let mut power = vec![F::Symbol::default(); s];
        power[1] = F::ONE;
        (0..s / 2).all(|_| {
            power = self.frobenius(&power);
            let mut difference = power.clone();
            difference[1] = F::sub(difference[1], F::ONE);
            self.is_coprime_to(difference)
        })
    }

    /// `a^q`.
    fn frobenius(&self, a: &[F::Symbol]) -> Vec<F::Symbol> {
        (0..F::ORDER.ilog2()).rev().fold(a.to_vec(), |power, bit| {
            let square = self.mul(&power, &power);
            match F::ORDER >> bit & 1 {
                0 => square,
                _ => self.mul(&square, a),
            }
        })
    }

    pub(super) fn mul(&self, a: &[F::Symbol], b: &[F::Symbol]) -> Vec<F::Symbol> {
        let mut product = vec![F::Symbol::default(); a.len() + b.len() - 1];
        for (shift, &a) in a.iter().enumerate() {
            for (sum, &b) in product[shift..].iter_mut().zip(b) {
                *sum = F::add(*sum, F::mul(a, b));
            }
        }
        reduce::<F>(&mut product, &self.low);
        product
    }

    /// Euclid's algorithm, with each divisor made monic.
    fn is_coprime_to(&self, mut remainder: Vec<F::Symbol>) -> bool {
        let mut low = self.low.clone();
        while let Some(degree) = remainder.iter().rposition(|c| !is_zero::<F>(c)) {
            let scale = F::inv(remainder[degree]);
            let monic = remainder[..degree].iter().map(|&c| F::mul(c, scale));
            let monic = monic.collect();
            remainder = mem::replace(&mut low, monic);
            remainder.push(F::ONE);
            reduce::<F>(&mut remainder, &low);
        }
        low.is_empty()
    }
}

/// Leaves the remainder modulo the monic polynomial with these `low` coefficients.
fn reduce<F: Field>(polynomial: &mut Vec<F::Symbol>, low: &[F::Symbol]) {
    for top in (low.len()..polynomial.len()).rev() {
        let lead = polynomial[top];
        for (c, &m) in polynomial[top - low.len()..].iter_mut().zip(low) {
            *c = F::sub(*c, F::mul(lead, m));
        }
    }
    polynomial.truncate(low.len());
}
