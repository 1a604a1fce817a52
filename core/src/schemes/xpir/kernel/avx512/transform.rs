//! The forward transform with IFMA, by Harvey's butterflies and Shoup's products.
//!
//! Only the low 52 bits of a word count, since IFMA reads no others. They stay below 2⁵¹ + 2q: a
//! butterfly brings one operand below 2⁵¹, and its product of the other is below 2q.
//!
//! Sixteen vectors stay in registers for several layers, so the values cross the cache twice.

use std::{arch::x86_64::*, sync::LazyLock};

use bytemuck::{cast, cast_mut};

use crate::math::ring::{self, N, Poly, Q};

type Vector = [u64; 8];
type Sixteen = [__m512i; 16];

/// Layer l uses those from 2^(l−1) on, one for each of its blocks.
#[repr(C, align(64))]
struct Twiddles {
    plain: Poly,
    scaled: Poly,
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    let plain = ring::twiddles();
    let scaled = plain.map(scale);
    Twiddles { plain, scaled }
});

/// ⌊w·2⁵²/q⌋, which gives the quotient of a product by w.
const fn scale(w: u64) -> u64 {
    (((w as u128) << 52) / Q as u128) as u64
}

/// `x ± y·w`, for an `x` below 2⁵¹.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn butterfly([x, y]: [__m512i; 2], [w, scaled]: [__m512i; 2]) -> [__m512i; 2] {
    let zero = _mm512_setzero_si512();
    let quotient = _mm512_madd52hi_epu64(zero, y, scaled);
    let product = _mm512_madd52lo_epu64(zero, y, w);
    let product = _mm512_madd52lo_epu64(product, quotient, _mm512_set1_epi64(-(Q as i64)));
    let raised = _mm512_add_epi64(x, _mm512_set1_epi64(2 * Q as i64));
    [
        _mm512_add_epi64(x, product),
        _mm512_sub_epi64(raised, product),
    ]
}

/// Brings `x` below 2⁵¹.
#[inline]
#[target_feature(enable = "avx512f")]
fn lower(x: __m512i) -> __m512i {
    let large = _mm512_test_epi64_mask(x, _mm512_set1_epi64(1 << 51));
    _mm512_mask_sub_epi64(x, large, x, _mm512_set1_epi64(2 * Q as i64))
}

/// The layer that joins vectors `APART` apart, with the twiddles from `first` on.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn layer<const APART: usize, const LOWER: bool>(
    vectors: &mut Sixteen,
    twiddles: &Twiddles,
    first: usize,
) {
    for i in 0..8 {
        let (block, at) = (first + i / APART, i + i / APART * APART);
        let w = [
            cast([twiddles.plain[block]; 8]),
            cast([twiddles.scaled[block]; 8]),
        ];
        let x = if LOWER {
            lower(vectors[at])
        } else {
            vectors[at]
        };
        [vectors[at], vectors[at + APART]] = butterfly([x, vectors[at + APART]], w);
    }
}

/// Shuffles two vectors like the halves of a deck of cards. Four times restore them.
#[inline]
#[target_feature(enable = "avx512f")]
fn riffle([x, y]: [__m512i; 2]) -> [__m512i; 2] {
    let [low, high]: [Vector; 2] = [[0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15]];
    [
        _mm512_permutex2var_epi64(x, cast(low), y),
        _mm512_permutex2var_epi64(x, cast(high), y),
    ]
}

/// A layer that joins values of one vector, and has `BLOCKS` blocks in two vectors. A riffle lines
/// its butterflies up, in the lanes where a broadcast puts their twiddles.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn narrow_layer<const BLOCKS: usize>(vectors: &mut Sixteen, twiddles: &Twiddles, first: usize) {
    for (i, pair) in vectors.as_chunks_mut().0.iter_mut().enumerate() {
        let broadcast = |table: &Poly| {
            let w = &table[first + BLOCKS * i..][..BLOCKS];
            match BLOCKS {
                2 => _mm512_broadcast_i32x4(cast([w[0], w[1]])),
                4 => _mm512_broadcast_i64x4(cast([w[0], w[1], w[2], w[3]])),
                _ => cast(w.as_chunks::<8>().0[0]),
            }
        };
        let [x, y] = riffle(*pair);
        *pair = butterfly(
            [lower(x), y],
            [broadcast(&twiddles.plain), broadcast(&twiddles.scaled)],
        );
    }
}

/// Transforms a `row` of a column, or else the coefficients in `poly`, in the library's order.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(in crate::schemes::xpir::kernel) fn transform(row: Option<&[u8; 2 * N]>, poly: &mut Poly) {
    let (twiddles, poly): (_, &mut [Vector; N / 8]) = (&*TWIDDLES, cast_mut(poly));
    for start in 0..16 {
        let mut vectors = [_mm512_setzero_si512(); 16];
        if let Some(row) = row {
            for (i, vector) in vectors.iter_mut().enumerate() {
                let signed = _mm512_cvtepi16_epi64(cast(row.as_chunks::<16>().0[start + 16 * i]));
                *vector = _mm512_add_epi64(signed, cast([Q; 8]));
            }
        } else {
            for (i, vector) in vectors.iter_mut().enumerate() {
                *vector = cast(poly[start + 16 * i]);
            }
        }
        layer::<8, false>(&mut vectors, twiddles, 1);
        layer::<4, true>(&mut vectors, twiddles, 2);
        layer::<2, true>(&mut vectors, twiddles, 4);
        layer::<1, true>(&mut vectors, twiddles, 8);
        for (i, vector) in vectors.into_iter().enumerate() {
            poly[start + 16 * i] = cast(vector);
        }
    }
    for (number, block) in poly.as_chunks_mut::<16>().0.iter_mut().enumerate() {
        // The column's next row is wanted soon. A few lines at a time, it stalls nothing.
        if let Some(row) = row {
            for line in 4 * number..4 * number + 4 {
                _mm_prefetch::<_MM_HINT_T1>(row.as_ptr_range().end.wrapping_add(64 * line).cast());
            }
        }
        let (mut vectors, node) = (cast(*block), 16 + number);
        layer::<8, true>(&mut vectors, twiddles, node);
        layer::<4, true>(&mut vectors, twiddles, 2 * node);
        layer::<2, true>(&mut vectors, twiddles, 4 * node);
        layer::<1, true>(&mut vectors, twiddles, 8 * node);
        narrow_layer::<2>(&mut vectors, twiddles, 16 * node);
        narrow_layer::<4>(&mut vectors, twiddles, 32 * node);
        narrow_layer::<8>(&mut vectors, twiddles, 64 * node);
        for (out, &pair) in block
            .as_chunks_mut::<2>()
            .0
            .iter_mut()
            .zip(vectors.as_chunks().0)
        {
            *out = cast(riffle(pair));
        }
    }
}

/// Transforms coefficients below q in place, and multiplies the values by 2⁵², leaving them below q.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(in crate::schemes::xpir::kernel) fn transform_factor(poly: &mut Poly) {
    const RADIX: u64 = (1 << 52) % Q;
    transform(None, poly);
    let radix = [cast([RADIX; 8]), cast([scale(RADIX); 8])];
    for vector in poly.as_chunks_mut::<8>().0 {
        let [product, _] = butterfly([_mm512_setzero_si512(), cast(*vector)], radix);
        let product = _mm512_and_si512(product, _mm512_set1_epi64((1 << 52) - 1));
        *vector = cast(_mm512_min_epu64(
            product,
            _mm512_sub_epi64(product, cast([Q; 8])),
        ));
    }
}
