//! Word products on AVX2, as five products of 16-bit numbers.
//!
//! `vpmaddwd` multiplies 16 pairs where `vpmuludq` multiplies 4, and loses no carries here.
//!
//! **Toom–Cook.** A word is `d₀ + d₁t + d₂t²` at `t = 2¹¹`, with `d₀, d₁ < 2¹¹` and `d₂ < 2¹⁰`. A
//! sum of products is then `c₀ + c₁t + … + c₄t⁴`, and is found from its values at 0, 1, −1, 2 and ∞.
//! Those are kept modulo 2³², and interpolating halves once, so each `cᵢ` must be below 2³¹. One
//! product adds less than 2²³ to any of them, which allows a depth of 256.
//!
//! **Winograd.** `a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁`, and the last two terms are summed
//! once for each row and column. That trades half the multiplications for additions, which have
//! twice as many ports. A digit polynomial's values lie within ±10,233, so the sums fit 16 bits.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, array};

use bytemuck::{cast, cast_slice_mut};

use super::kernel::{DEPTH, Kernel, PANEL, Sums, TILE};
use crate::math::field::{
    ahead::Ahead,
    buffer::{view, view_mut},
    isa::Avx2,
};

const POINTS: usize = 5;
const _: () = assert!(DEPTH << 23 <= 1 << 31);

/// Four steps of depth of each row of a tile, as two pairs. After a tile's last comes one that
/// holds each row's `Σ a₀a₁`.
type LeftStep = [[i32; 2]; TILE];
/// Four steps of depth of a panel: the first pair of both its halves, then the second. After the
/// last comes one that starts with `Σ b₀b₁`.
type RightStep = [__m256i; 4];
/// One row's values at one point.
type Values = [__m256i; 2];

impl Kernel for Avx2 {
    fn packed_bytes(rows: usize, depth: usize) -> usize {
        POINTS * rows / TILE * (depth / 4 + 1) * size_of::<LeftStep>()
    }

    fn work_bytes(rows: usize, depth: usize) -> usize {
        POINTS * ((depth / 4 + 1) * size_of::<RightStep>() + rows * size_of::<Values>())
    }

    #[inline]
    fn pack(self, rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]) {
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe { pack(rows, tile, tiles, packed) }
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
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe { multiply(packed, right, work, sums, ahead) }
    }
}

/// The values at 0, 1, −1, 2 and ∞ of 16 words, given their 16-bit halves.
#[inline]
#[target_feature(enable = "avx2")]
fn evaluate(low: __m256i, high: __m256i) -> [__m256i; POINTS] {
    let digit = _mm256_set1_epi16(0x7ff);
    let d0 = _mm256_and_si256(low, digit);
    let d1 = _mm256_or_si256(_mm256_srli_epi16::<11>(low), _mm256_slli_epi16::<5>(high));
    let d1 = _mm256_and_si256(d1, digit);
    let d2 = _mm256_srli_epi16::<6>(high);
    let even = _mm256_add_epi16(d0, d2);
    let one = _mm256_add_epi16(even, d1);
    let half = _mm256_add_epi16(one, d2);
    let two = _mm256_sub_epi16(_mm256_add_epi16(half, half), d0);
    [d0, one, _mm256_sub_epi16(even, d1), two, d2]
}

/// The steps of one point, with room for the terms that follow them.
#[inline(always)]
fn points<T>(all: &mut [T], first: usize, stride: usize, steps: usize) -> [&mut [T]; POINTS] {
    let mut points = all.chunks_exact_mut(stride);
    array::from_fn(|_| &mut points.next().expect("the points were counted")[first..][..=steps])
}

/// Lays the left matrix out by point, then tile, then step.
#[target_feature(enable = "avx2")]
fn pack(rows: [&[u32]; TILE], tile: usize, tiles: usize, packed: &mut [u8]) {
    let steps = rows[0].len() / 4;
    let rows = rows.map(|row| &row.as_chunks::<4>().0[..steps]);
    let packed = view_mut::<__m256i>(packed, POINTS * tiles * (steps + 1));
    let packed = points(packed, tile * (steps + 1), tiles * (steps + 1), steps);
    let low = |words| _mm256_and_si256(words, _mm256_set1_epi32(0xffff));
    let high = |words| _mm256_srli_epi32::<16>(words);
    let mut own = [_mm256_setzero_si256(); POINTS];
    for step in 0..steps {
        let even: __m256i = cast([rows[0][step], rows[2][step]]);
        let odd: __m256i = cast([rows[1][step], rows[3][step]]);
        let values = evaluate(
            _mm256_packus_epi32(low(even), low(odd)),
            _mm256_packus_epi32(high(even), high(odd)),
        );
        for point in 0..POINTS {
            packed[point][step] = values[point];
            let product = _mm256_madd_epi16(values[point], _mm256_srli_epi64::<32>(values[point]));
            own[point] = _mm256_add_epi32(own[point], product);
        }
    }
    for (packed, own) in packed.into_iter().zip(own) {
        packed[steps] = own;
    }
}

/// Lays `right` out by point, then step.
#[inline]
#[target_feature(enable = "avx2")]
fn expand(right: &[[u32; PANEL]], expanded: &mut [RightStep]) {
    let steps = right.len() / 4;
    let expanded = points(expanded, 0, steps + 1, steps);
    let pair = |upper: __m256i, lower: __m256i| {
        let low = _mm256_blend_epi16::<0xaa>(upper, _mm256_slli_epi32::<16>(lower));
        let high = _mm256_blend_epi16::<0xaa>(_mm256_srli_epi32::<16>(upper), lower);
        evaluate(low, high)
    };
    for half in 0..2 {
        let mut own = [_mm256_setzero_si256(); POINTS];
        for (step, rows) in right.as_chunks::<4>().0.iter().enumerate() {
            let row = |k: usize| cast::<_, __m256i>(rows[k].as_chunks::<8>().0[half]);
            let (first, second) = (pair(row(0), row(1)), pair(row(2), row(3)));
            for point in 0..POINTS {
                let out = &mut expanded[point][step];
                (out[half], out[2 + half]) = (first[point], second[point]);
                let product = _mm256_madd_epi16(first[point], second[point]);
                own[point] = _mm256_add_epi32(own[point], product);
            }
        }
        for (point, own) in own.into_iter().enumerate() {
            expanded[point][steps][half] = own;
        }
    }
}

#[target_feature(enable = "avx2")]
fn multiply(
    packed: &[u8],
    right: &[[u32; PANEL]],
    work: &mut [u8],
    sums: &mut [Sums],
    ahead: &mut Ahead<'_>,
) {
    let (rows, steps) = (sums.len(), right.len() / 4 + 1);
    let (expanded, values) = work.split_at_mut(POINTS * steps * size_of::<RightStep>());
    let expanded = cast_slice_mut(expanded);
    let values = view_mut::<Values>(values, POINTS * rows);
    expand(right, expanded);
    ahead.spread(POINTS * rows / TILE);

    // Point by point, so that the panel's share stays in the first-level cache.
    let left = view::<LeftStep>(packed, POINTS * rows / TILE * steps);
    let points = left
        .chunks_exact(rows / TILE * steps)
        .zip(expanded.chunks_exact(steps));
    for ((left, right), values) in points.zip(values.chunks_exact_mut(rows)) {
        for (left, values) in left.chunks_exact(steps).zip(values.as_chunks_mut().0) {
            ahead.fetch();
            tile(left, right, values);
        }
    }

    let values: [&[Values]; POINTS] = array::from_fn(|point| &values[point * rows..][..rows]);
    for (row, sums) in sums.iter_mut().enumerate() {
        let words = |half: usize| {
            let at = |point: usize| values[point][row][half];
            join(interpolate([at(0), at(1), at(2), at(3), at(4)]))
        };
        let (first, second) = (words(0), words(1));
        for (word, sums) in sums.iter_mut().enumerate() {
            *sums = cast([first[word], second[word]]);
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn tile(left: &[LeftStep], right: &[RightStep], values: &mut [Values; TILE]) {
    let (Some((row_terms, left)), Some((column_terms, right))) =
        (left.split_last(), right.split_last())
    else {
        unreachable!("the terms of the rows and columns follow the steps");
    };
    let mut sums = [[_mm256_setzero_si256(); 2]; TILE];
    for (a, b) in left.iter().zip(right) {
        for (sums, a) in sums.iter_mut().zip(a) {
            let (a0, a1) = (_mm256_set1_epi32(a[0]), _mm256_set1_epi32(a[1]));
            for half in 0..2 {
                let (x, y) = (
                    _mm256_add_epi16(a0, b[2 + half]),
                    _mm256_add_epi16(a1, b[half]),
                );
                sums[half] = _mm256_add_epi32(sums[half], _mm256_madd_epi16(x, y));
            }
        }
    }
    for row in 0..TILE {
        for half in 0..2 {
            let terms = _mm256_add_epi32(_mm256_set1_epi32(row_terms[row][0]), column_terms[half]);
            values[row][half] = _mm256_sub_epi32(sums[row][half], terms);
        }
    }
}

/// The coefficients `c₀ … c₄` that have these values modulo 2³².
#[inline]
#[target_feature(enable = "avx2")]
fn interpolate([c0, one, minus_one, two, c4]: [__m256i; POINTS]) -> [__m256i; POINTS] {
    let (add, sub) = (|x, y| _mm256_add_epi32(x, y), |x, y| _mm256_sub_epi32(x, y));
    let ends = add(c0, c4);
    let twice_c2 = sub(add(one, minus_one), add(ends, ends));
    let twice_odd = sub(one, minus_one);
    let even = add(add(c0, _mm256_slli_epi32::<4>(c4)), add(twice_c2, twice_c2));
    let six_c3 = sub(sub(two, even), twice_odd);
    let third = _mm256_set1_epi32(0xaaaa_aaab_u32.cast_signed());
    let twice_c3 = _mm256_mullo_epi32(six_c3, third);
    let halve = |x| _mm256_srli_epi32::<1>(x);
    [
        c0,
        halve(sub(twice_odd, twice_c3)),
        halve(twice_c2),
        halve(twice_c3),
        c4,
    ]
}

/// `Σ cᵢtⁱ` as three words.
#[inline]
#[target_feature(enable = "avx2")]
fn join([c0, c1, c2, c3, c4]: [__m256i; POINTS]) -> [__m256i; 3] {
    let add = |x, y| _mm256_add_epi32(x, y);
    let low = add(
        add(c0, _mm256_slli_epi32::<11>(c1)),
        _mm256_slli_epi32::<22>(c2),
    );
    // Each of these is a coefficient with the carry from those below it, so is below 2³².
    let c1 = add(c1, _mm256_srli_epi32::<11>(c0));
    let c2 = add(c2, _mm256_srli_epi32::<11>(c1));
    let from_32 = add(add(c3, c3), _mm256_srli_epi32::<10>(c2));
    let middle = add(from_32, _mm256_slli_epi32::<12>(c4));
    let top = _mm256_srli_epi32::<20>(add(c4, _mm256_srli_epi32::<12>(from_32)));
    [low, middle, top]
}
