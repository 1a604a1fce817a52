//! The methods of [`super::avx2`] on whole lines. They use only the foundation of AVX-512.

use std::{arch::x86_64::*, array::from_fn};

use bytemuck::cast;

use super::{
    LANES, Limbs, Line, ROWS_AT_ONCE, Step, Strip, Words,
    strips::{self, Lanes, ROUNDER},
    top_bits,
};
use crate::math::ring::{N, Q};

#[target_feature(enable = "avx512f")]
pub(super) fn multiply_rows(
    rows: [&Words; ROWS_AT_ONCE],
    key: &Limbs,
    new: bool,
) -> [u32; ROWS_AT_ONCE] {
    let odd_words = |x| _mm512_shuffle_epi32::<0b1111_0101>(x);
    let mut lows = [_mm512_setzero_si512(); ROWS_AT_ONCE];
    let mut highs = lows;
    for line in 0..N / 16 {
        let low: __m512i = cast(key.low.as_chunks::<16>().0[line]);
        let high: __m512i = cast(key.high.as_chunks::<16>().0[line]);
        if new {
            for row in rows {
                let in_the_next = row.as_ptr().wrapping_add(size_of::<Words>() + 64 * line);
                _mm_prefetch::<_MM_HINT_T1>(in_the_next.cast());
            }
        }
        for i in 0..ROWS_AT_ONCE {
            let entries: __m512i = cast(rows[i].as_chunks::<64>().0[line]);
            let even = _mm512_mul_epi32(entries, low);
            let odd = _mm512_mul_epi32(odd_words(entries), odd_words(low));
            lows[i] = _mm512_add_epi64(lows[i], _mm512_add_epi64(even, odd));
            highs[i] = _mm512_add_epi32(highs[i], _mm512_mullo_epi32(entries, high));
        }
    }
    from_fn(|i| top_bits(cast::<_, [i64; 8]>(lows[i]), cast::<_, [i32; 16]>(highs[i])))
}

#[target_feature(enable = "avx512f")]
pub(super) fn apply(step: Step<'_>, strip: &mut Strip) {
    strips::apply::<Whole>(step, strip);
}

/// Only [`apply`] uses this type, so its methods run only where the processor has AVX-512.
#[derive(Clone, Copy)]
struct Whole(__m512d);

impl Lanes for Whole {
    #[inline(always)]
    fn load(line: &Line) -> Self {
        Self(cast(*line))
    }

    #[inline(always)]
    fn of_bytes(bytes: [u8; LANES]) -> Self {
        // SAFETY: the type is used only with AVX-512, which includes AVX2.
        unsafe {
            let words = _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(i64::from_le_bytes(bytes)));
            Self(_mm512_cvtepi32_pd(words))
        }
    }

    #[inline(always)]
    fn line(self) -> Line {
        cast(self.0)
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the type is used only with AVX-512.
        unsafe { Self(_mm512_add_pd(self.0, other.0)) }
    }

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        // SAFETY: the type is used only with AVX-512.
        unsafe { Self(_mm512_sub_pd(self.0, other.0)) }
    }

    #[inline(always)]
    fn reduce(self) -> Self {
        // SAFETY: the type is used only with AVX-512.
        unsafe {
            let rounder = _mm512_set1_pd(ROUNDER);
            let shifted = _mm512_fmadd_pd(self.0, _mm512_set1_pd(1.0 / Q as f64), rounder);
            let quotient = _mm512_sub_pd(shifted, rounder);
            Self(_mm512_fnmadd_pd(quotient, _mm512_set1_pd(Q as f64), self.0))
        }
    }

    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        // SAFETY: the type is used only with AVX-512.
        unsafe {
            let factor = _mm512_set1_pd(factor);
            let rounded = _mm512_mul_pd(self.0, factor);
            let lost = _mm512_fmsub_pd(self.0, factor, rounded);
            Self(rounded).reduce().add(Self(lost))
        }
    }
}
