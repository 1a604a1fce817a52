//! The forward transform in double precision, for AVX2, which has no wide integer multiply.
//!
//! Every double here holds an integer exactly, and stands for it modulo q. A product `x·w` is
//! `h + l` with `h` rounded and `l` recovered by a fused multiply-add; taking the nearest multiple
//! of q from `h` is exact as well.
//!
//! Twiddles are at most q/2. For |x| ≤ B·q with B < 4, the quotient is below 2⁵¹, as [`quotient`]
//! needs, and [`multiply`] returns at most (0.5 + 0.065·B)·q. So six layers take small inputs to
//! 3.6·q. The seventh reduces the operands that it does not multiply and leaves 1.3·q, and the last
//! four take that to 3.9·q.

use std::{arch::x86_64::*, array, sync::LazyLock};

use bytemuck::cast;

use super::super::ring::{self, N, PLAN, Poly, Q};

const VECTORS: usize = N / 4;

/// The residue of `x` that is nearest to zero.
pub(super) fn centre(x: u64) -> f64 {
    (x as i64 - i64::from(x > Q / 2) * Q as i64) as f64
}

struct Twiddles {
    /// ψ^rev(i). Layer l uses those from 2^(l−1) on, one for each of its blocks.
    all: [f64; N],
    /// Those of the tenth layer, each twice.
    doubled: [f64; N / 2],
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    // The transform of x starts with ψ, so this finds the root that the library chose.
    let mut x = [0; N];
    x[1] = 1;
    PLAN.fwd(&mut x);
    let mut all = [0.0; N];
    let mut power = 1;
    for i in 0..N {
        all[i.reverse_bits() >> (usize::BITS - N.ilog2())] = centre(power);
        power = ring::mul(power, x[0]);
    }
    let doubled = array::from_fn(|i| all[N / 4 + i / 2]);
    Twiddles { all, doubled }
});

/// `x/q`, which must be below 2⁵¹ in size, rounded to an integer.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn quotient(x: __m256d) -> __m256d {
    // Doubles between 2⁵² and 2⁵³ are whole numbers. This reciprocal is off by less than 2⁻⁵⁷ of
    // itself, because q is so near a power of two.
    let shift = _mm256_set1_pd((3u64 << 51) as f64);
    let shifted = _mm256_fmadd_pd(x, _mm256_set1_pd(1.0 / Q as f64), shift);
    _mm256_sub_pd(shifted, shift)
}

/// `x − quotient·q`.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn remainder(x: __m256d, quotient: __m256d) -> __m256d {
    _mm256_fnmadd_pd(quotient, _mm256_set1_pd(Q as f64), x)
}

/// Brings `x` from 4·q to at most q/2 + 1 in size.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn reduce(x: __m256d) -> __m256d {
    remainder(x, quotient(x))
}

#[inline]
#[target_feature(enable = "avx2,fma")]
fn multiply(x: __m256d, w: __m256d) -> __m256d {
    let high = _mm256_mul_pd(x, w);
    _mm256_add_pd(reduce(high), _mm256_fmsub_pd(x, w, high))
}

#[inline]
#[target_feature(enable = "avx2,fma")]
fn butterfly(x: __m256d, y: __m256d, w: __m256d) -> (__m256d, __m256d) {
    let product = multiply(y, w);
    (_mm256_add_pd(x, product), _mm256_sub_pd(x, product))
}

/// Three layers on eight vectors of the block whose twiddle has this `index`.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn three_layers(x: &mut [__m256d; 8], twiddles: &[f64; N], index: usize) {
    for layer in 0..3 {
        let half = 4 >> layer;
        for pair in 0..4 {
            let block = pair / half;
            let w = _mm256_set1_pd(twiddles[(index << layer) + block]);
            let i = pair + block * half;
            (x[i], x[i + half]) = butterfly(x[i], x[i + half], w);
        }
    }
}

/// The last two layers on two neighbouring vectors, which are `pair` of the polynomial.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn last_layers([a, b]: [__m256d; 2], twiddles: &Twiddles, pair: usize) -> [__m256d; 2] {
    let halves = |a, b| {
        [
            _mm256_permute2f128_pd::<0x20>(a, b),
            _mm256_permute2f128_pd::<0x31>(a, b),
        ]
    };
    let [x, y] = halves(a, b);
    let (x, y) = butterfly(x, y, cast(twiddles.doubled.as_chunks::<4>().0[pair]));
    let w = cast(twiddles.all.as_chunks::<4>().0[VECTORS / 2 + pair]);
    let (x, y) = butterfly(_mm256_unpacklo_pd(x, y), _mm256_unpackhi_pd(x, y), w);
    let (x, y) = (reduce(x), reduce(y));
    halves(_mm256_unpacklo_pd(x, y), _mm256_unpackhi_pd(x, y))
}

/// Transforms `row` to doubles of at most q/2 + 1 in size, in the library's order.
#[target_feature(enable = "avx2,fma")]
pub(super) fn transform(row: &[u8; 2 * N], poly: &mut Poly) {
    let twiddles = &*TWIDDLES;
    let poly = poly.as_chunks_mut::<4>().0;
    let row = row.as_chunks::<8>().0;
    let mut x = [_mm256_setzero_pd(); 8];

    for offset in 0..64 {
        for i in 0..8 {
            let coefficients = _mm_cvtsi64_si128(i64::from_le_bytes(row[64 * i + offset]));
            x[i] = _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(coefficients));
        }
        three_layers(&mut x, &twiddles.all, 1);
        for i in 0..8 {
            poly[64 * i + offset] = cast(x[i]);
        }
    }
    for (index, block) in (8..16).zip(poly.as_chunks_mut::<64>().0) {
        for offset in 0..8 {
            for i in 0..8 {
                x[i] = cast(block[8 * i + offset]);
            }
            three_layers(&mut x, &twiddles.all, index);
            for i in 0..8 {
                block[8 * i + offset] = cast(x[i]);
            }
        }
    }
    for (index, block) in (64..128).zip(poly.as_chunks_mut::<8>().0) {
        x = cast(*block);
        for x in &mut x[..4] {
            *x = reduce(*x);
        }
        three_layers(&mut x, &twiddles.all, index);
        *block = cast(x);
    }
    for (pair, vectors) in poly.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        *vectors = cast(last_layers(cast(*vectors), twiddles, pair));
    }
}
