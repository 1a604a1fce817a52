//! The prime fields. A symbol is the least residue.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod kernel;
mod strassen;

pub(super) use kernel::Kernel;

use super::{Field, bits::mask};

/// A field whose product is a weighted sum of products of 32-bit words.
pub trait Prime: Field {
    /// The number of those products.
    const WORDS: usize;

    /// What `symbol` puts into product number `index`.
    fn word(symbol: Self::Symbol, index: usize) -> u32;

    /// What a sum of products number `index` adds to the result. The sum is below 2⁷², and comes as
    /// three words, lowest first.
    fn weigh(sum: [u32; 3], index: usize) -> Self::Symbol;
}

/// The integers modulo 2³² − 5.
#[derive(Clone, Copy, Debug)]
pub struct P32;

/// The integers modulo 2⁶¹ − 1.
#[derive(Clone, Copy, Debug)]
pub struct P61;

impl Field for P32 {
    type Symbol = u32;
    type Method = strassen::Strassen;
    const ORDER: u64 = (1 << 32) - 5;
    const ONE: u32 = 1;
    const SECONDS_PER_PRODUCT: f64 = 6.5e-11;

    #[inline]
    fn add(a: u32, b: u32) -> u32 {
        Self::sub(a, (Self::ORDER as u32).wrapping_sub(b))
    }

    #[inline]
    fn sub(a: u32, b: u32) -> u32 {
        a.wrapping_sub(b).wrapping_sub(5 * u32::from(a < b))
    }

    #[inline]
    fn mul(a: u32, b: u32) -> u32 {
        (u64::from(a) * u64::from(b) % Self::ORDER) as u32
    }
}

impl Prime for P32 {
    const WORDS: usize = 1;

    #[inline(always)]
    fn word(symbol: u32, _: usize) -> u32 {
        symbol
    }

    #[inline(always)]
    fn weigh([low, middle, top]: [u32; 3], _: usize) -> u32 {
        // 2³² is 5, so the sum is low + middle + 4·middle + 25·top, and every carry counts 5.
        let once = low.wrapping_add(middle);
        let sum = once.wrapping_add(middle << 2);
        let carries = u32::from(once < low) + u32::from(sum < once) + (middle >> 30);
        let small = top.wrapping_mul(5).wrapping_add(carries).wrapping_mul(5);
        // Adding 5 more carries out exactly when the total has reached q.
        let total = sum.wrapping_add(small).wrapping_add(5);
        total.wrapping_sub(5 * u32::from(total >= sum))
    }
}

impl Field for P61 {
    type Symbol = u64;
    type Method = strassen::Strassen;
    const ORDER: u64 = (1 << 61) - 1;
    const ONE: u64 = 1;
    const SECONDS_PER_PRODUCT: f64 = 2e-10;

    #[inline]
    fn add(a: u64, b: u64) -> u64 {
        Self::sub(a, Self::ORDER.wrapping_sub(b))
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

/// Karatsuba's three products of the halves `a₀ + a₁·t`, where `t = 2³¹` and so `t² = 2`:
/// `a·b = a₀b₀·(1 − t) + a₁b₁·(2 − t) + (a₀ + a₁)(b₀ + b₁)·t`.
impl Prime for P61 {
    const WORDS: usize = 3;

    #[inline(always)]
    fn word(symbol: u64, index: usize) -> u32 {
        let (low, high) = ((symbol & mask(31)) as u32, (symbol >> 31) as u32);
        match index {
            0 => low,
            1 => high,
            _ => low.wrapping_add(high),
        }
    }

    #[inline(always)]
    fn weigh([low, middle, top]: [u32; 3], index: usize) -> u64 {
        // Multiplying by a power of two rotates the 61 bits.
        let rotate = |x: u64, by: u32| (x << by & Self::ORDER) | x >> (61 - by);
        let high = u64::from(top) << 32 | u64::from(middle);
        let sum = Self::add(low.into(), rotate(high, 32));
        match index {
            0 => Self::sub(sum, rotate(sum, 31)),
            1 => Self::sub(rotate(sum, 1), rotate(sum, 31)),
            _ => rotate(sum, 31),
        }
    }
}
