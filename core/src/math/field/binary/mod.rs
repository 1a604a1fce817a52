//! The binary fields. Bit `i` of a symbol is the coefficient of `xⁱ`, so the moduli below are part
//! of the protocol.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod formula;
mod kernel;
mod planes;

use formula::Formula;
pub(super) use kernel::Kernel;

use super::{Field, bits::mask};

/// GF(2⁵), as polynomials modulo `x⁵ + x² + 1`.
#[derive(Clone, Copy, Debug)]
pub struct Gf32;

/// GF(2¹⁶), as polynomials modulo `x¹⁶ + x¹² + x³ + x + 1`.
#[derive(Clone, Copy, Debug)]
pub struct Gf2x16;

/// GF(2³²), as polynomials modulo `x³² + x⁷ + x³ + x² + 1`.
#[derive(Clone, Copy, Debug)]
pub struct Gf2x32;

/// A field whose product is a weighted sum of products of bits.
pub trait Binary: Field {
    /// Those bits and their weights.
    const FORMULA: Formula;
}

/// The product of two polynomials of at most 32 terms, in constant time.
///
/// Integers that have only every fourth bit multiply without one such place carrying into the
/// next, since at most eight products meet in each.
#[inline(always)]
const fn carryless(a: u64, b: u64) -> u64 {
    const PLACES: u64 = 0x1111_1111_1111_1111;
    let (mut product, mut place) = (0, 0);
    while place < 4 {
        let (mut sum, mut i) = (0, 0);
        while i < 4 {
            sum ^= (a & PLACES << i).wrapping_mul(b & PLACES << ((4 + place - i) % 4));
            i += 1;
        }
        product |= sum & PLACES << place;
        place += 1;
    }
    product
}

/// `a · b` modulo `modulus`.
#[inline(always)]
const fn product(a: u64, b: u64, modulus: u64) -> u64 {
    let degree = modulus.ilog2();
    let tail = modulus & mask(degree);
    let (mut product, mut terms) = (carryless(a, b), 2 * degree - 1);
    while terms > degree {
        let (high, mut bits) = (product >> degree, tail);
        product &= mask(degree);
        while bits != 0 {
            product ^= high << bits.trailing_zeros();
            bits &= bits - 1;
        }
        terms -= degree - tail.ilog2();
    }
    product
}

macro_rules! binary_field {
    ($field:ty, $symbol:ty, $modulus:expr, $formula:ident, $seconds:expr) => {
        impl Field for $field {
            type Symbol = $symbol;
            type Method = planes::Planes;
            const ORDER: u64 = 1 << u64::ilog2($modulus);
            const ONE: $symbol = 1;
            const SECONDS_PER_PRODUCT: f64 = $seconds;

            #[inline]
            fn add(a: $symbol, b: $symbol) -> $symbol {
                a ^ b
            }

            #[inline]
            fn sub(a: $symbol, b: $symbol) -> $symbol {
                a ^ b
            }

            #[inline]
            fn mul(a: $symbol, b: $symbol) -> $symbol {
                product(a.into(), b.into(), $modulus) as $symbol
            }
        }

        impl Binary for $field {
            const FORMULA: Formula = Formula::$formula($modulus);
        }
    };
}

binary_field!(Gf32, u8, formula::GF32_MODULUS, direct, 4e-12);
binary_field!(Gf2x16, u16, 0x1_100b, over_gf16, 2e-11);
binary_field!(Gf2x32, u32, 0x1_0000_008d, over_gf16, 5e-11);
