//! The forward transform in double precision, for AVX2, which has no wide integer multiply.
//!
//! Every double here holds an integer exactly, and stands for it modulo q. A product `x·w` is
//! `h + l` with `h` rounded and `l` recovered by a fused multiply-add; taking the nearest multiple
//! of q from `h` is exact as well.
//!
//! Twiddles are at most q/2. For |x| ≤ B·q with B < 4, the quotient is below 2⁵¹, as rounding it
//! needs, and the reduced product is at most (0.5 + 0.065·B)·q, or (0.5 + 0.032·B)·q in the layers
//! that have w/q at hand. The first two layers leave 1.51·q, and four more take that to 3.82·q. The
//! seventh reduces the operands that it does not multiply and leaves 1.13·q, and the last four take
//! that to 3.6·q.

use std::{arch::x86_64::*, array::from_fn, sync::LazyLock};

use bytemuck::cast;

use crate::{
    Aligned,
    math::ring::{self, N, Poly, Q},
};

const VECTORS: usize = N / 4;

/// The residue of `x` that is nearest to zero.
pub(in crate::schemes::xpir::kernel) fn centre(x: u64) -> f64 {
    ring::centre(x) as f64
}

struct Twiddles {
    /// ψ^rev(i). Layer l uses those from 2^(l−1) on, one for each of its blocks.
    all: Aligned<f64>,
    /// What [`first_layers`] multiplies by.
    first: [f64; 3],
    /// Those of the first nine layers, over q.
    scaled: [f64; VECTORS],
    /// Those of the tenth layer, each twice.
    doubled: Aligned<f64>,
}

static TWIDDLES: LazyLock<Twiddles> = LazyLock::new(|| {
    let mut all = Aligned::zeroed(N);
    all.copy_from_slice(&ring::twiddles().map(centre));
    let scaled = from_fn(|i| all[i] / Q as f64);
    let mut doubled = Aligned::zeroed(N / 2);
    for (i, twiddle) in doubled.iter_mut().enumerate() {
        *twiddle = all[N / 4 + i / 2];
    }
    let residue = |x: f64| (x as i64).rem_euclid(Q as i64) as u64;
    let half = |x: f64| centre(ring::mul(residue(x), Q.div_ceil(2)));
    let first = [all[1], half(all[2] + all[3]), half(all[2] - all[3])];
    Twiddles {
        all,
        first,
        scaled,
        doubled,
    }
});

/// Four vectors that go through each step together. A butterfly is one long chain, and the
/// processor overlaps chains only if their instructions are near each other.
pub(super) type Four = [__m256d; 4];

/// `x·y`, which must be below 2⁵¹ in size, rounded to an integer.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn round_product(x: Four, y: Four) -> Four {
    // Doubles between 2⁵² and 2⁵³ are whole numbers.
    let shift = _mm256_set1_pd((3u64 << 51) as f64);
    let shifted: Four = from_fn(|i| _mm256_fmadd_pd(x[i], y[i], shift));
    from_fn(|i| _mm256_sub_pd(shifted[i], shift))
}

/// `x/q`, which must be below 2⁵¹ in size, rounded to an integer.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn quotient(x: Four) -> Four {
    // This reciprocal is off by less than 2⁻⁵⁷ of itself, because q is so near a power of two.
    round_product(x, [_mm256_set1_pd(1.0 / Q as f64); 4])
}

/// `x − quotient·q`.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn remainder(x: Four, quotient: Four) -> Four {
    from_fn(|i| _mm256_fnmadd_pd(quotient[i], _mm256_set1_pd(Q as f64), x[i]))
}

/// Brings `x` from 4·q to at most q/2 + 1 in size.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn reduce(x: Four) -> Four {
    remainder(x, quotient(x))
}

/// `y·w`, reduced. With `scaled`, which is w/q, the quotient need not wait for the product.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn multiply(y: Four, w: Four, scaled: Option<Four>) -> Four {
    let early = scaled.map(|scaled| round_product(y, scaled));
    let high: Four = from_fn(|i| _mm256_mul_pd(y[i], w[i]));
    let low: Four = from_fn(|i| _mm256_fmsub_pd(y[i], w[i], high[i]));
    let quotient = early.unwrap_or_else(|| quotient(high));
    let high = remainder(high, quotient);
    from_fn(|i| _mm256_add_pd(high[i], low[i]))
}

#[inline]
#[target_feature(enable = "avx2")]
fn butterflies(x: Four, y: Four) -> [Four; 2] {
    [
        from_fn(|i| _mm256_add_pd(x[i], y[i])),
        from_fn(|i| _mm256_sub_pd(x[i], y[i])),
    ]
}

type Vectors = [[u64; 4]; VECTORS];

/// The first two layers. Their inputs are small, so each product takes four instructions for six.
///
/// With ζ⁴ = −1, the twiddles are ζ², then ζ and ζ³. The second layer's products ζ·x₁ + ζ³·x₃ and
/// ζ³·x₁ + ζ·x₃ are the sum and difference of (x₁ + x₃)·(ζ + ζ³)/2 and (x₁ − x₃)·(ζ − ζ³)/2.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn first_layers(row: &[u8; 2 * N], poly: &mut Vectors, twiddles: &Twiddles) {
    const QUARTER: usize = VECTORS / 4;
    // Doubles between 2¹⁰² and 2¹⁰³ are multiples of 2⁵⁰, which is 2⁵⁰ − q modulo q.
    let shift = _mm256_set1_pd((3u128 << 101) as f64);
    let fold = _mm256_set1_pd(1.0 - Q as f64 / (1u64 << 50) as f64);
    let multiply = |x, w| {
        let high = _mm256_sub_pd(_mm256_fmadd_pd(x, w, shift), shift);
        _mm256_fmadd_pd(high, fold, _mm256_fmsub_pd(x, w, high))
    };
    let butterfly = |x, y| [_mm256_add_pd(x, y), _mm256_sub_pd(x, y)];
    let w = twiddles.first.map(|w| _mm256_set1_pd(w));
    let row = row.as_chunks::<8>().0;
    for at in 0..QUARTER {
        let x: Four = from_fn(|quarter| {
            let bytes = i64::from_le_bytes(row[QUARTER * quarter + at]);
            _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_cvtsi64_si128(bytes)))
        });
        let [sum, difference] = butterfly(x[1], x[3]);
        let odd = butterfly(multiply(sum, w[1]), multiply(difference, w[2]));
        let even = butterfly(x[0], multiply(x[2], w[0]));
        for half in 0..2 {
            let [x, y] = butterfly(even[half], odd[half]);
            poly[2 * half * QUARTER + at] = cast(x);
            poly[(2 * half + 1) * QUARTER + at] = cast(y);
        }
    }
}

/// The layer whose butterflies join vectors that are `HALF` apart.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn layer<const HALF: usize>(poly: &mut Vectors, twiddles: &Twiddles, mut each_four: impl FnMut()) {
    const SEVENTH: usize = 4;
    let blocks = VECTORS / (2 * HALF);
    let all = &twiddles.all[blocks..2 * blocks];
    let scaled = &twiddles.scaled[blocks..2 * blocks];
    // Four butterflies span several blocks, or several fours fill one.
    let (span, spanned) = (HALF.max(4), (4 / HALF).max(1));
    let twiddles = all.chunks_exact(spanned).zip(scaled.chunks_exact(spanned));
    for (stretch, (w, scaled)) in poly.chunks_exact_mut(2 * span).zip(twiddles) {
        let w = from_fn(|i| _mm256_set1_pd(w[i / HALF]));
        let scaled = Some(from_fn(|i| _mm256_set1_pd(scaled[i / HALF])));
        if HALF < 4 {
            let at = |i: usize| i + i / HALF * HALF;
            let [x, y] = [0, HALF].map(|side| from_fn(|i| cast(stretch[at(i) + side])));
            let [x, y] = butterflies(x, multiply(y, w, scaled));
            for i in 0..4 {
                (stretch[at(i)], stretch[at(i) + HALF]) = (cast(x[i]), cast(y[i]));
            }
            continue;
        }
        let (left, right) = stretch.as_chunks_mut::<4>().0.split_at_mut(HALF / 4);
        for (left, right) in left.iter_mut().zip(right) {
            each_four();
            let product = multiply(cast(*right), w, scaled);
            let x = if HALF == SEVENTH {
                reduce(cast(*left))
            } else {
                cast(*left)
            };
            [*left, *right] = cast(butterflies(x, product));
        }
    }
}

/// Replaces each two neighbouring vectors by what `step` makes of them, four such pairs at a time.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn pairs(poly: &mut Vectors, step: impl Fn(usize, Four, Four) -> [Four; 2]) {
    for (index, eight) in poly.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        let [x, y] = [0, 1].map(|odd| from_fn(|i| cast(eight[2 * i + odd])));
        let [x, y] = step(index, x, y);
        for i in 0..4 {
            (eight[2 * i], eight[2 * i + 1]) = (cast(x[i]), cast(y[i]));
        }
    }
}

/// The two layers inside the vectors, and the last reduction. Each shuffle is its own inverse.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn last_layers(poly: &mut Vectors, twiddles: &Twiddles) {
    let halves = |x: Four, y: Four| {
        [
            from_fn(|i| _mm256_permute2f128_pd::<0x20>(x[i], y[i])),
            from_fn(|i| _mm256_permute2f128_pd::<0x31>(x[i], y[i])),
        ]
    };
    let singles = |x: Four, y: Four| {
        [
            from_fn(|i| _mm256_unpacklo_pd(x[i], y[i])),
            from_fn(|i| _mm256_unpackhi_pd(x[i], y[i])),
        ]
    };
    let tenth: &[Four] = bytemuck::cast_slice(&twiddles.doubled[..N / 2]);
    let eleventh: &[Four] = bytemuck::cast_slice(&twiddles.all[N / 2..N]);
    pairs(poly, |index, x, y| {
        let [x, y] = halves(x, y);
        butterflies(x, multiply(y, tenth[index], None))
    });
    pairs(poly, |index, x, y| {
        let [x, y] = singles(x, y);
        butterflies(x, multiply(y, eleventh[index], None))
    });
    pairs(poly, |_, x, y| {
        let [x, y] = singles(reduce(x), reduce(y));
        halves(x, y)
    });
}

/// Transforms `row` to doubles of at most q/2 + 1 in size, in the library's order.
#[target_feature(enable = "avx2,fma")]
pub(in crate::schemes::xpir::kernel) fn transform(row: &[u8; 2 * N], poly: &mut Poly) {
    let (twiddles, poly) = (&*TWIDDLES, bytemuck::cast_mut(poly));
    first_layers(row, poly, twiddles);
    // The column's next row is wanted soon. A line at a time, it arrives without stalling anything.
    let mut next = row.as_ptr_range().end;
    layer::<64>(poly, twiddles, || {
        _mm_prefetch::<_MM_HINT_T1>(next.cast());
        next = next.wrapping_add(64);
    });
    layer::<32>(poly, twiddles, || ());
    layer::<16>(poly, twiddles, || ());
    layer::<8>(poly, twiddles, || ());
    layer::<4>(poly, twiddles, || ());
    layer::<2>(poly, twiddles, || ());
    layer::<1>(poly, twiddles, || ());
    last_layers(poly, twiddles);
}
