//! The binary fields.

use super::Field;

/// GF(2⁵).
#[derive(Clone, Copy, Debug)]
pub struct Gf32;

/// GF(2¹⁶).
#[derive(Clone, Copy, Debug)]
pub struct Gf2x16;

/// GF(2³²).
#[derive(Clone, Copy, Debug)]
pub struct Gf2x32;

fn product(a: u64, b: u64, modulus: u64) -> u64 {
    let degree = modulus.ilog2();
    (0..degree).rev().fold(0, |sum, bit| {
        (sum << 1) ^ ((sum >> (degree - 1)) * modulus) ^ ((b >> bit & 1) * a)
    })
}

macro_rules! binary_field {
    ($field:ty, $symbol:ty, $modulus:expr, $seconds:expr) => {
        impl Field for $field {
            type Symbol = $symbol;
            const ORDER: u64 = 1 << u64::ilog2($modulus);
            const ONE: $symbol = 1;
            const SECONDS_PER_PRODUCT: f64 = $seconds;
            const ROW_TILE: usize = 64;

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
    };
}

binary_field!(Gf32, u8, 0x25, 8e-12);
binary_field!(Gf2x16, u16, 0x1_100b, 4e-11);
binary_field!(Gf2x32, u32, 0x1_0000_008d, 1.2e-10);
