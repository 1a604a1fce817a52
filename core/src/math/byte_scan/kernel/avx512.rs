//! Four columns a step, with VNNI's `vpdpbusd`.
//!
//! A word is its four unsigned bytes, and the data are the signed operand. The instruction wraps
//! modulo 2³², which is the scheme's modulus, so nothing can overflow.

use std::{arch::x86_64::*, array, mem::MaybeUninit};

use bytemuck::cast;

use super::{DEPTH, Factors, Filling, Line, QUAD, Quads, STREAMS, Sums, TILE, Tiles};

/// Turns four words into their four first bytes, their four second bytes, and so on.
pub(super) fn limbs(words: [u32; QUAD]) -> [u32; QUAD] {
    let bytes = words.map(u32::to_le_bytes);
    array::from_fn(|limb| u32::from_le_bytes(bytes.map(|word| word[limb])))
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
fn add_products(sums: &mut Sums, factors: &[[u32; QUAD]], quad: impl Fn(usize) -> [__m512i; 4]) {
    let mut limbs = [[_mm512_setzero_si512(); 4]; 4];
    limbs[0] = cast(*sums);
    for (step, factors) in factors.iter().enumerate() {
        let quad = quad(step);
        for (limb, totals) in limbs.iter_mut().enumerate() {
            let bytes = _mm512_set1_epi32(factors[limb] as i32);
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
pub(super) fn stream(
    columns: [Tiles; STREAMS],
    next: &[&[u8]; STREAMS],
    queries: &[Quads],
    sums: &mut [Sums],
) {
    let columns = columns.map(|column| &column[..sums.len() / queries.len()]);
    let next = next.map(<[u8]>::as_ptr);
    for (tile, sums) in sums.chunks_exact_mut(queries.len()).enumerate() {
        let load = |j: usize| {
            // A whole band ahead and into the second level, which can wait for many more lines.
            _mm_prefetch::<_MM_HINT_T1>(next[j].wrapping_add(tile * TILE).cast());
            // SAFETY: every column has as many tiles as `sums`.
            cast(unsafe { *columns[j].get_unchecked(tile) })
        };
        let steps = [
            interleave([load(0), load(1), load(2), load(3)]),
            interleave([load(4), load(5), load(6), load(7)]),
        ];
        for (sums, quads) in sums.iter_mut().zip(queries) {
            add_products(sums, quads, |step| steps[step]);
        }
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
pub(super) fn multiply(
    tile: &[[Line; QUAD]],
    next: &mut Filling,
    factors: &[Factors],
    sums: &mut [Sums],
) {
    let mut steps = [MaybeUninit::uninit(); DEPTH / QUAD];
    let steps = &mut steps[..tile.len()];
    for (step, lines) in steps.iter_mut().zip(tile) {
        step.write(interleave(cast(*lines)));
    }
    // SAFETY: the loop has written every one.
    let steps = unsafe { steps.assume_init_ref() };
    for (sums, factors) in sums.iter_mut().zip(factors) {
        next.step();
        add_products(sums, &factors.quads[..steps.len()], |step| steps[step]);
    }
}
