//! AVX2 with FMA.

use std::{arch::x86_64::*, array::from_fn};

use bytemuck::cast;

use super::{
    LANES, Limbs, Line, ROWS_AT_ONCE, Step, Strip, Words,
    strips::{self, Lanes, ROUNDER},
    top_bits,
};
use crate::math::ring::{N, Q};

/// The low limbs need whole products, which come for every other word at a time. Of the products
/// with the high limbs only 32 bits count.
#[target_feature(enable = "avx2")]
pub(super) fn multiply_rows(rows: [&Words; ROWS_AT_ONCE], key: &Limbs) -> [u32; ROWS_AT_ONCE] {
    let odd_words = |x| _mm256_shuffle_epi32::<0b1111_0101>(x);
    let mut lows = [_mm256_setzero_si256(); ROWS_AT_ONCE];
    let mut highs = lows;
    for at in 0..N / 8 {
        let low: __m256i = cast(key.low.as_chunks::<8>().0[at]);
        let high: __m256i = cast(key.high.as_chunks::<8>().0[at]);
        for i in 0..ROWS_AT_ONCE {
            let entries: __m256i = cast(rows[i].as_chunks::<32>().0[at]);
            let even = _mm256_mul_epi32(entries, low);
            let odd = _mm256_mul_epi32(odd_words(entries), odd_words(low));
            lows[i] = _mm256_add_epi64(lows[i], _mm256_add_epi64(even, odd));
            highs[i] = _mm256_add_epi32(highs[i], _mm256_mullo_epi32(entries, high));
        }
    }
    from_fn(|i| top_bits(cast::<_, [i64; 4]>(lows[i]), cast::<_, [i32; 8]>(highs[i])))
}

#[target_feature(enable = "avx2,fma")]
pub(super) fn apply(step: Step<'_>, strip: &mut Strip) {
    strips::apply::<Halves>(step, strip);
}

/// Only [`apply`] uses this type, so its methods run only where the processor has AVX2 and FMA.
#[derive(Clone, Copy)]
struct Halves([__m256d; 2]);

impl Lanes for Halves {
    #[inline(always)]
    fn load(line: &Line) -> Self {
        Self(cast(*line))
    }

    #[inline(always)]
    fn of_bytes(bytes: [u8; LANES]) -> Self {
        // SAFETY: the type is used only with AVX2.
        unsafe {
            let words = _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(i64::from_le_bytes(bytes)));
            let [a, b]: [__m128i; 2] = cast(words);
            Self([_mm256_cvtepi32_pd(a), _mm256_cvtepi32_pd(b)])
        }
    }

    #[inline(always)]
    fn line(self) -> Line {
        cast(self.0)
    }

    #[inline(always)]
    fn add(self, Self([c, d]): Self) -> Self {
        // SAFETY: the type is used only with AVX2.
        unsafe { Self([_mm256_add_pd(self.0[0], c), _mm256_add_pd(self.0[1], d)]) }
    }

    #[inline(always)]
    fn sub(self, Self([c, d]): Self) -> Self {
        // SAFETY: the type is used only with AVX2.
        unsafe { Self([_mm256_sub_pd(self.0[0], c), _mm256_sub_pd(self.0[1], d)]) }
    }

    #[inline(always)]
    fn reduce(self) -> Self {
        // SAFETY: the type is used only with AVX2 and FMA.
        unsafe { Self([reduce(self.0[0]), reduce(self.0[1])]) }
    }

    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        // SAFETY: the type is used only with AVX2 and FMA.
        unsafe { Self([times(self.0[0], factor), times(self.0[1], factor)]) }
    }
}

/// Takes the nearest multiple of q from `x`, exactly.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn reduce(x: __m256d) -> __m256d {
    let rounder = _mm256_set1_pd(ROUNDER);
    let shifted = _mm256_fmadd_pd(x, _mm256_set1_pd(1.0 / Q as f64), rounder);
    _mm256_fnmadd_pd(_mm256_sub_pd(shifted, rounder), _mm256_set1_pd(Q as f64), x)
}

/// A fused multiply-add recovers what rounding took from the product.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn times(x: __m256d, factor: f64) -> __m256d {
    let factor = _mm256_set1_pd(factor);
    let rounded = _mm256_mul_pd(x, factor);
    _mm256_add_pd(reduce(rounded), _mm256_fmsub_pd(x, factor, rounded))
}
