//! Four columns a step, with VNNI's `vpdpbusd`.
//!
//! A word is its four unsigned bytes, and the data are the signed operand. The instruction wraps
//! modulo 2³², which is the scheme's modulus, so nothing can overflow.

use std::{arch::x86_64::*, array};

use bytemuck::cast;

use super::{Sums, TILE};

/// Turns each four words into their four first bytes, their four second bytes, and so on.
pub(super) fn arrange(factors: &mut [u32]) {
    for words in factors.as_chunks_mut::<4>().0 {
        let bytes = words.map(u32::to_le_bytes);
        *words = array::from_fn(|limb| u32::from_le_bytes(bytes.map(|word| word[limb])));
    }
}

/// The inverse of the order in which [`interleave`] leaves the rows.
pub(super) fn place(row: usize) -> usize {
    16 * (row / 4 % 4) + 4 * (row / 16) + row % 4
}

/// Gathers each row's bytes of four columns in one 32-bit lane.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn interleave([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let (ab_low, ab_high) = (_mm512_unpacklo_epi8(a, b), _mm512_unpackhi_epi8(a, b));
    let (cd_low, cd_high) = (_mm512_unpacklo_epi8(c, d), _mm512_unpackhi_epi8(c, d));
    [
        _mm512_unpacklo_epi16(ab_low, cd_low),
        _mm512_unpackhi_epi16(ab_low, cd_low),
        _mm512_unpacklo_epi16(ab_high, cd_high),
        _mm512_unpackhi_epi16(ab_high, cd_high),
    ]
}

/// Adds to a tile's sums the products of `factors` with each step's interleaved `quad` of columns.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
fn add_products<const W: usize>(
    sums: &mut Sums,
    factors: &[u32; W],
    quad: impl Fn(usize) -> [__m512i; 4],
) {
    let mut limbs = [[_mm512_setzero_si512(); 4]; 4];
    limbs[0] = cast(*sums);
    for step in 0..W / 4 {
        let quad = quad(step);
        for (limb, totals) in limbs.iter_mut().enumerate() {
            let bytes = _mm512_set1_epi32(factors[4 * step + limb] as i32);
            for i in 0..4 {
                totals[i] = _mm512_dpbusd_epi32(totals[i], bytes, quad[i]);
            }
        }
    }
    let mut totals = limbs[3];
    for lower in limbs[..3].iter().rev() {
        for i in 0..4 {
            totals[i] = _mm512_add_epi32(_mm512_slli_epi32::<8>(totals[i]), lower[i]);
        }
    }
    *sums = cast(totals);
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
pub(super) fn multiply<const W: usize>(
    columns: &[&[[u8; TILE]]; W],
    next: &[&[u8]; W],
    factors: &[[u32; W]],
    sums: &mut [Sums],
) {
    let tiles = sums.len() / factors.len();
    let (columns, next) = (
        columns.map(|column| &column[..tiles]),
        next.map(<[u8]>::as_ptr),
    );
    let quad = |tile: usize, step: usize| {
        let load = |j: usize| {
            // A whole band ahead and into the second level, which can wait for many more lines.
            _mm_prefetch::<_MM_HINT_T1>(next[j].wrapping_add(tile * TILE).cast());
            // SAFETY: every column has `tiles` tiles, and both loops stop there.
            cast(unsafe { *columns[j].get_unchecked(tile) })
        };
        let j = 4 * step;
        interleave([load(j), load(j + 1), load(j + 2), load(j + 3)])
    };
    if let [factors] = factors {
        for (tile, sums) in sums.iter_mut().enumerate() {
            add_products(sums, factors, |step| quad(tile, step));
        }
        return;
    }
    let mut interleaved = [_mm512_setzero_si512(); W];
    let interleaved = interleaved.as_chunks_mut::<4>().0;
    for (tile, sums) in sums.chunks_exact_mut(factors.len()).enumerate() {
        for (step, interleaved) in interleaved.iter_mut().enumerate() {
            *interleaved = quad(tile, step);
        }
        for (sums, factors) in sums.iter_mut().zip(factors) {
            add_products(sums, factors, |step| interleaved[step]);
        }
    }
}
