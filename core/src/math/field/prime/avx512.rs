//! Word products on AVX-512 IFMA, which adds either half of a 104-bit product to a 64-bit lane.
//!
//! The multiplier is the bottleneck, so Winograd's identity halves its work:
//! `a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁`, with the last two terms summed once for each
//! row and column. Each factor is below 2³³. A depth of 256 makes 128 products, so the sums of their
//! low 52 bits stay below 2⁵⁹ and those of the rest below 2²¹, also in size after subtracting.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::kernel::{DEPTH, Kernel, PANEL, Sums, TILE};
use crate::math::field::{
    ahead::Ahead,
    buffer::{view, view_mut},
    isa::Avx512,
};

const _: () = assert!(DEPTH <= 256);

/// Two steps of depth of each row of a tile. After a tile's last comes one that holds each row's
/// `Σ a₀a₁`, as the sums of the low 52 bits and of the rest.
type LeftStep = [[i64; 2]; TILE];
/// Two steps of depth of each half of a panel. After the last comes one that holds `Σ b₀b₁` in the
/// same way.
type RightStep = [[__m512i; 2]; 2];

impl Kernel for Avx512 {
    fn packed_bytes(rows: usize, depth: usize) -> usize {
        rows / TILE * (depth / 2 + 1) * size_of::<LeftStep>()
    }

    fn work_bytes(_: usize, depth: usize) -> usize {
        (depth / 2 + 1) * size_of::<RightStep>()
    }

    #[inline(always)]
    fn pack(self, rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]) {
        let steps = rows[0].len() / 2 + 1;
        let tile = &mut view_mut::<LeftStep>(packed, tiles * steps)[tile * steps..][..steps];
        // SAFETY: `self` proves that the processor has AVX-512 F and IFMA.
        unsafe { pack(rows, tile) }
    }

    #[inline]
    fn multiply(
        self,
        packed: &[u8],
        right: &[[u32; PANEL]],
        work: &mut [u8],
        sums: &mut [Sums],
        ahead: &mut Ahead<'_>,
    ) {
        // SAFETY: `self` proves that the processor has AVX-512 F and IFMA.
        unsafe { multiply(packed, right, work, sums, ahead) }
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn add_product([low, high]: &mut [__m512i; 2], x: __m512i, y: __m512i) {
    *low = _mm512_madd52lo_epu64(*low, x, y);
    *high = _mm512_madd52hi_epu64(*high, x, y);
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn pack(rows: [&[u32]; TILE], tile: &mut [LeftStep]) {
    let (last, steps) = tile.split_last_mut().expect("there is a step for the sums");
    let [a, b, c, d] = rows.map(|row| &row.as_chunks::<2>().0[..steps.len()]);
    let mut own = [_mm512_setzero_si512(); 2];
    for (at, step) in steps.iter_mut().enumerate() {
        let pairs = _mm512_cvtepu32_epi64(cast([a[at], b[at], c[at], d[at]]));
        add_product(&mut own, pairs, _mm512_shuffle_epi32::<0x4E>(pairs));
        *step = cast(pairs);
    }
    *last = cast(_mm512_unpacklo_epi64(own[0], own[1]));
}

#[target_feature(enable = "avx512f,avx512ifma")]
fn multiply(
    packed: &[u8],
    right: &[[u32; PANEL]],
    work: &mut [u8],
    sums: &mut [Sums],
    ahead: &mut Ahead<'_>,
) {
    let steps = right.len() / 2;
    let expanded = view_mut::<RightStep>(work, steps + 1);
    let mut column_terms = [[_mm512_setzero_si512(); 2]; 2];
    for (step, rows) in expanded.iter_mut().zip(right.as_chunks::<2>().0) {
        for half in 0..2 {
            let row = |k: usize| _mm512_cvtepu32_epi64(cast(rows[k].as_chunks::<8>().0[half]));
            step[half] = [row(0), row(1)];
            add_product(&mut column_terms[half], row(0), row(1));
        }
    }
    expanded[steps] = column_terms;
    ahead.spread(sums.len() / TILE);

    let left = view::<LeftStep>(packed, sums.len() / TILE * (steps + 1));
    for (left, sums) in left.chunks_exact(steps + 1).zip(sums.as_chunks_mut().0) {
        ahead.fetch();
        tile(left, expanded, sums);
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn tile(left: &[LeftStep], right: &[RightStep], sums: &mut [Sums; TILE]) {
    let steps = left.len() - 1;
    let mut totals = [[[_mm512_setzero_si512(); 2]; 2]; TILE];
    for (a, b) in left[..steps].iter().zip(right) {
        for (totals, a) in totals.iter_mut().zip(a) {
            let (a0, a1) = (_mm512_set1_epi64(a[0]), _mm512_set1_epi64(a[1]));
            for (total, &[b0, b1]) in totals.iter_mut().zip(b) {
                add_product(total, _mm512_add_epi64(a0, b1), _mm512_add_epi64(a1, b0));
            }
        }
    }
    for row in 0..TILE {
        for half in 0..2 {
            let part = |i: usize| {
                let row_term = _mm512_set1_epi64(left[steps][row][i]);
                let terms = _mm512_add_epi64(row_term, right[steps][half][i]);
                _mm512_sub_epi64(totals[row][half][i], terms)
            };
            // Either part may now be negative, but `low + high·2⁵²` is not.
            let (low, high) = (part(0), part(1));
            let above =
                _mm512_add_epi64(_mm512_srai_epi64::<32>(low), _mm512_slli_epi64::<20>(high));
            let words = [low, above, _mm512_srli_epi64::<32>(above)];
            for (sums, word) in sums[row].iter_mut().zip(words) {
                sums.as_chunks_mut::<8>().0[half] = cast(_mm512_cvtepi64_epi32(word));
            }
        }
    }
}
