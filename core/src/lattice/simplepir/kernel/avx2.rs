//! Two columns a step, with `vpmaddwd` on bytes widened to 16 bits.
//!
//! A word is `low + 2¹⁶·high` with both limbs signed. `vpmaddwd` and the sums after it wrap
//! modulo 2³², which is the scheme's modulus, so nothing can overflow.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Sums, TILE, dot_portable, prefetch};

/// Turns each pair of words into their two low limbs and their two high limbs.
pub(super) fn arrange(factors: &mut [u32]) {
    let high = |word: u32| word.wrapping_add(0x8000) >> 16;
    for [a, b] in factors.as_chunks_mut().0 {
        (*a, *b) = (*a & 0xFFFF | *b << 16, high(*a) | high(*b) << 16);
    }
}

/// The inverse of the order in which [`widen`] leaves the rows.
pub(super) fn place(row: usize) -> usize {
    let (half, lane, unpack) = (row / 32, row / 16 % 2, row / 8 % 2);
    32 * half + 16 * unpack + 8 * (row % 2) + 4 * lane + row % 8 / 2
}

/// Pairs each of 32 bytes of `a` with that of `b`, as signed 16-bit numbers.
#[inline]
#[target_feature(enable = "avx2")]
fn widen(a: __m256i, b: __m256i) -> [__m256i; 4] {
    let (low, high) = (_mm256_unpacklo_epi16(a, b), _mm256_unpackhi_epi16(a, b));
    let even = |pairs| _mm256_maddubs_epi16(_mm256_set1_epi16(1), pairs);
    let odd = |pairs| _mm256_srai_epi16::<8>(pairs);
    [even(low), odd(low), even(high), odd(high)]
}

/// Adds to 32 sums the products of `factors` with each step's widened `pair` of columns.
#[inline]
#[target_feature(enable = "avx2")]
fn add_products<const W: usize>(
    sums: &mut [u8; 128],
    factors: &[u32; W],
    pair: impl Fn(usize) -> [__m256i; 4],
) {
    let mut low: [__m256i; 4] = cast(*sums);
    let mut high = [_mm256_setzero_si256(); 4];
    for step in 0..W / 2 {
        let low_limbs = _mm256_set1_epi32(factors[2 * step] as i32);
        let high_limbs = _mm256_set1_epi32(factors[2 * step + 1] as i32);
        let pair = pair(step);
        for i in 0..4 {
            low[i] = _mm256_add_epi32(low[i], _mm256_madd_epi16(pair[i], low_limbs));
            high[i] = _mm256_add_epi32(high[i], _mm256_madd_epi16(pair[i], high_limbs));
        }
    }
    for i in 0..4 {
        low[i] = _mm256_add_epi32(low[i], _mm256_slli_epi32::<16>(high[i]));
    }
    *sums = cast(low);
}

#[target_feature(enable = "avx2")]
pub(super) fn multiply<const W: usize>(
    columns: &[&[[u8; TILE]]; W],
    next: &[&[u8]; W],
    factors: &[[u32; W]],
    sums: &mut [Sums],
) {
    let mut widened = [[_mm256_setzero_si256(); 2]; W];
    let widened: &mut [[__m256i; 4]] = bytemuck::cast_slice_mut(&mut widened);
    for (tile, sums) in sums.chunks_exact_mut(factors.len()).enumerate() {
        prefetch(columns, next, tile);
        for half in 0..2 {
            let load = |j: usize| cast(columns[j][tile].as_chunks::<32>().0[half]);
            let pair = |step: usize| widen(load(2 * step), load(2 * step + 1));
            if let ([sums], [factors]) = (&mut *sums, factors) {
                add_products(&mut sums.as_chunks_mut().0[half], factors, pair);
                continue;
            }
            for (step, widened) in widened.iter_mut().enumerate() {
                *widened = pair(step);
            }
            for (sums, factors) in sums.iter_mut().zip(factors) {
                let sums = &mut sums.as_chunks_mut().0[half];
                add_products(sums, factors, |step| widened[step]);
            }
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn dot(bytes: &[u8], secret: &[u32]) -> u32 {
    dot_portable(bytes, secret)
}
