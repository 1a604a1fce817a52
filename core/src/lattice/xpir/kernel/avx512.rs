//! Sums of products with IFMA, and Montgomery's reduction by 2⁵².
//!
//! Both factors are below q, so a band's sum is below 8·q² and its part above 2⁵² is below 2·q.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Factors, Line, N, Poly, Q, Q_INVERSE, RADIX_BITS, WIDTH, prefetch};

/// Brings each of `x` from (−q, q) to [0, q).
#[inline]
#[target_feature(enable = "avx512f")]
fn lift(x: __m512i) -> __m512i {
    _mm512_min_epu64(x, _mm512_add_epi64(x, _mm512_set1_epi64(Q as i64)))
}

/// Reads a row's coefficients modulo q.
#[target_feature(enable = "avx512f")]
pub(super) fn widen(row: &[u8; 2 * N], poly: &mut Poly) {
    let coefficients = row.as_chunks::<16>().0;
    for (x, &coefficients) in poly.as_chunks_mut::<8>().0.iter_mut().zip(coefficients) {
        *x = cast(lift(_mm512_cvtepi16_epi64(cast(coefficients))));
    }
}

#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn multiply(columns: &[&[Line]], band: &[Factors], [a, b]: [&mut [Line]; 2]) {
    let zero = _mm512_setzero_si512();
    let (q, q_inverse) = (
        _mm512_set1_epi64(Q as i64),
        _mm512_set1_epi64(Q_INVERSE as i64),
    );
    let factors = band.chunks_exact(band.len() / a.len());
    for (line, ((a, b), factors)) in a.iter_mut().zip(b).zip(factors).enumerate() {
        let mut high: [__m512i; 2] = cast([*a, *b]);
        let mut low = [zero; 2];
        for (column, factors) in columns.iter().zip(factors).take(WIDTH) {
            prefetch(&column[line]);
            let (x, y): (__m512i, [__m512i; 2]) = (cast(column[line]), cast(*factors));
            for side in 0..2 {
                low[side] = _mm512_madd52lo_epu64(low[side], x, y[side]);
                high[side] = _mm512_madd52hi_epu64(high[side], x, y[side]);
            }
        }
        for (high, low) in high.iter_mut().zip(low) {
            // IFMA reads only the low 52 bits of its factors.
            let multiple = _mm512_madd52lo_epu64(zero, low, q_inverse);
            let cancelled = _mm512_madd52hi_epu64(zero, multiple, q);
            let carried = _mm512_add_epi64(*high, _mm512_srli_epi64::<RADIX_BITS>(low));
            // With the sum so far, this is in (−q, 3q).
            *high = lift(_mm512_sub_epi64(carried, cancelled));
            for _ in 0..2 {
                *high = _mm512_min_epu64(*high, _mm512_sub_epi64(*high, q));
            }
        }
        [*a, *b] = cast(high);
    }
}
