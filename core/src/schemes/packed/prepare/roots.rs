//! The roots of x^N + 1, numbered so that automorphisms only turn them.
//!
//! A root is ψ^e for an odd e, and every odd e is ±5^i modulo 2N. Its *logarithm* is i, plus N/2
//! for the minus sign. τ_g moves the value at ψ^(g·e) to ψ^e, so values that are kept in the order
//! of logarithms are read one after another as g runs through the powers of 5.

use std::sync::LazyLock;

use crate::math::ring::{self, N};

/// The logarithm of −1, and the order of 5.
pub(super) const MINUS: usize = N / 2;

pub(super) struct Roots {
    /// The position in a transform of the root with each logarithm.
    pub(super) positions: [usize; N],
    /// The logarithm of the root at each position.
    pub(super) logarithms: [usize; N],
}

pub(super) static ROOTS: LazyLock<Roots> = LazyLock::new(|| {
    let (mut positions, mut logarithms, mut power) = ([0; N], [0; N], 1);
    for i in 0..MINUS {
        for (logarithm, exponent) in [(i, power), (MINUS + i, 2 * N - power)] {
            positions[logarithm] = ring::position(exponent);
            logarithms[ring::position(exponent)] = logarithm;
        }
        power = power * 5 % (2 * N);
    }
    Roots {
        positions,
        logarithms,
    }
});

/// The logarithm of a product of exponents, from theirs.
#[inline]
pub(super) fn product(a: usize, b: usize) -> usize {
    (a ^ b) & MINUS | ((a + b) % MINUS)
}
