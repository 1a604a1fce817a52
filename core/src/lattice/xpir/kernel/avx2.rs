//! Sums of products in double precision, exactly.
//!
//! Both factors are integers of at most q/2 + 1 in size, so a band's sum is below 2¹⁰¹. Added to
//! 3·2¹⁰¹ it stays where doubles are 2⁵⁰ apart. What each addition rounds away is then an integer
//! of at most 2⁴⁹, which a second fused multiply-add recovers. Those, with the sum so far, stay
//! below 2⁵³.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{
    Factors, Line, Q, WIDTH,
    float::{quotient, remainder},
    prefetch,
};

const OFFSET: f64 = (3u128 << 101) as f64;
/// Added to an integer below it, this leaves the integer in the double's low bits.
const TWO_52: f64 = (1u64 << 52) as f64;

#[target_feature(enable = "avx2,fma")]
pub(super) fn multiply(columns: &[&[Line]], band: &[Factors], [a, b]: [&mut [Line]; 2]) {
    let (offset, two_52) = (_mm256_set1_pd(OFFSET), _mm256_set1_pd(TWO_52));
    let factors = band.chunks_exact(band.len() / a.len());
    for (line, ((a, b), factors)) in a.iter_mut().zip(b).zip(factors).enumerate() {
        let mut high = [offset; 4];
        let mut low: [__m256d; 4] = cast([*a, *b]);
        for low in &mut low {
            *low = _mm256_sub_pd(_mm256_or_pd(*low, two_52), two_52);
        }
        for (column, factors) in columns.iter().zip(factors).take(WIDTH) {
            prefetch(&column[line]);
            let (x, y): ([__m256d; 2], [__m256d; 4]) = (cast(column[line]), cast(*factors));
            for i in 0..4 {
                let sum = _mm256_fmadd_pd(x[i % 2], y[i], high[i]);
                let lost = _mm256_fmadd_pd(x[i % 2], y[i], _mm256_sub_pd(high[i], sum));
                (high[i], low[i]) = (sum, _mm256_add_pd(low[i], lost));
            }
        }
        for i in 0..4 {
            let high = _mm256_sub_pd(high[i], offset);
            let quotient = quotient(_mm256_add_pd(high, low[i]));
            // Within 0.7·q of zero, and never −0.0, since `low` is not.
            let sum = _mm256_add_pd(remainder(high, quotient), low[i]);
            let lift = _mm256_blendv_pd(two_52, _mm256_set1_pd(TWO_52 + Q as f64), sum);
            low[i] = _mm256_xor_pd(_mm256_add_pd(sum, lift), two_52);
        }
        [*a, *b] = cast(low);
    }
}
