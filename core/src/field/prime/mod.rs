//! The prime fields. A symbol is the least residue.

use super::Field;

/// The integers modulo 2³² − 5.
#[derive(Clone, Copy, Debug)]
pub struct P32;

/// The integers modulo 2⁶¹ − 1.
#[derive(Clone, Copy, Debug)]
pub struct P61;

impl Field for P32 {
    type Symbol = u32;
    const ORDER: u64 = (1 << 32) - 5;
    const ONE: u32 = 1;
    const SECONDS_PER_PRODUCT: f64 = 8e-11;
    const ROW_TILE: usize = 24;

    #[inline]
    fn add(a: u32, b: u32) -> u32 {
        Self::sub(a, Self::ORDER as u32 - b)
    }

    #[inline]
    fn sub(a: u32, b: u32) -> u32 {
        let (difference, borrow) = a.overflowing_sub(b);
        difference.wrapping_sub(5 * u32::from(borrow))
    }

    #[inline]
    fn mul(a: u32, b: u32) -> u32 {
        (u64::from(a) * u64::from(b) % Self::ORDER) as u32
    }
}

impl Field for P61 {
    type Symbol = u64;
    const ORDER: u64 = (1 << 61) - 1;
    const ONE: u64 = 1;
    const SECONDS_PER_PRODUCT: f64 = 3e-10;
    const ROW_TILE: usize = 24;

    #[inline]
    fn add(a: u64, b: u64) -> u64 {
        Self::sub(a, Self::ORDER - b)
    }

    #[inline]
    fn sub(a: u64, b: u64) -> u64 {
        let difference = a.wrapping_sub(b);
        difference.wrapping_sub(difference >> 63) & Self::ORDER
    }

    #[inline]
    fn mul(a: u64, b: u64) -> u64 {
        let product = u128::from(a) * u128::from(b);
        Self::add((product >> 61) as u64, product as u64 & Self::ORDER)
    }
}
