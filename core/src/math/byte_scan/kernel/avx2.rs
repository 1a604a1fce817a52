//! Two columns a step, with `vpmaddwd` on bytes widened to 16 bits.
//!
//! A word is `low + 2¹⁶·high` with both limbs signed. `vpmaddwd` and the sums after it wrap
//! modulo 2³², which is the scheme's modulus, so nothing can overflow.

use std::arch::{asm, x86_64::*};

use bytemuck::cast;

use super::{Sums, TILE, dot_portable};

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

/// Hides a sum from the compiler, which would otherwise regroup its terms and spill them.
#[inline]
#[target_feature(enable = "avx2")]
fn pin(mut sum: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(ymm_reg) sum, options(nomem, nostack, preserves_flags)) };
    sum
}

/// Adds to 32 sums the products of `factors` with each step's widened `pair` of columns.
#[inline]
#[target_feature(enable = "avx2")]
fn add_fresh<const W: usize>(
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
            low[i] = pin(_mm256_add_epi32(
                low[i],
                _mm256_madd_epi16(pair[i], low_limbs),
            ));
            let product = _mm256_madd_epi16(pair[i], high_limbs);
            high[i] = if step == 0 {
                product
            } else {
                pin(_mm256_add_epi32(high[i], product))
            };
        }
    }
    for i in 0..4 {
        low[i] = _mm256_add_epi32(low[i], _mm256_slli_epi32::<16>(high[i]));
    }
    *sums = cast(low);
}

/// Adds to a tile's sums the products of `factors` with pairs of columns that are `widened`.
#[inline]
#[target_feature(enable = "avx2")]
fn add_widened<const W: usize>(sums: &mut Sums, factors: &[u32; W], widened: &[[__m256i; 8]]) {
    let add = |totals: &mut [__m256i; 8], step: usize, limb: usize| {
        let limbs = _mm256_set1_epi32(factors[2 * step + limb] as i32);
        for (total, &pair) in totals.iter_mut().zip(&widened[step]) {
            *total = pin(_mm256_add_epi32(*total, _mm256_madd_epi16(pair, limbs)));
        }
    };
    let mut totals = [_mm256_setzero_si256(); 8];
    (0..W / 2).for_each(|step| add(&mut totals, step, 1));
    for (total, sum) in totals.iter_mut().zip(cast::<_, [__m256i; 8]>(*sums)) {
        *total = _mm256_add_epi32(_mm256_slli_epi32::<16>(*total), sum);
    }
    (0..W / 2).for_each(|step| add(&mut totals, step, 0));
    *sums = cast(totals);
}

#[target_feature(enable = "avx2")]
pub(super) fn multiply<const W: usize>(
    columns: &[&[[u8; TILE]]; W],
    next: &[&[u8]; W],
    factors: &[[u32; W]],
    sums: &mut [Sums],
) {
    let tiles = sums.len() / factors.len();
    assert!(columns.iter().all(|column| column.len() >= tiles));
    let pair = |tile: usize, half: usize, step: usize| {
        let load = |j: usize| {
            // SAFETY: every column has `tiles` tiles, and the loops below stay under that.
            let bytes = unsafe { columns[j].get_unchecked(tile) };
            cast(bytes.as_chunks::<32>().0[half])
        };
        widen(load(2 * step), load(2 * step + 1))
    };
    if let [factors] = factors {
        for (tile, sums) in sums.iter_mut().enumerate() {
            prefetch(columns, next, tile);
            for (half, sums) in sums.as_chunks_mut().0.iter_mut().enumerate() {
                add_fresh(sums, factors, |step| pair(tile, half, step));
            }
        }
        return;
    }
    let mut widened = [[_mm256_setzero_si256(); 4]; W];
    for (tile, sums) in sums.chunks_exact_mut(factors.len()).enumerate() {
        prefetch(columns, next, tile);
        for (step, halves) in widened.as_chunks_mut().0.iter_mut().enumerate() {
            *halves = [pair(tile, 0, step), pair(tile, 1, step)];
        }
        for (sums, factors) in sums.iter_mut().zip(factors) {
            add_widened(sums, factors, bytemuck::cast_slice(&widened));
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn dot(bytes: &[u8], secret: &[u32]) -> u32 {
    dot_portable(bytes, secret)
}

/// Asks for the tile that the kernel will reach a little after `tile`, here or in `next`.
#[inline]
#[target_feature(enable = "sse")]
fn prefetch<const W: usize>(columns: &[&[[u8; TILE]]; W], next: &[&[u8]; W], tile: usize) {
    const AHEAD: usize = 4;

    // Each next column starts with a walk of the page tables. One at a time, they hide.
    if let Some(column) = next.get(tile / 4).filter(|_| tile.is_multiple_of(4)) {
        _mm_prefetch::<_MM_HINT_T0>(column.as_ptr().cast());
    }
    match (tile + AHEAD).checked_sub(columns[0].len()) {
        None => columns.iter().for_each(|column| {
            _mm_prefetch::<_MM_HINT_T0>(column.as_ptr().wrapping_add(tile + AHEAD).cast());
        }),
        Some(tile) => next.iter().for_each(|column| {
            _mm_prefetch::<_MM_HINT_T0>(column.as_ptr().wrapping_add(tile * TILE).cast());
        }),
    }
}
