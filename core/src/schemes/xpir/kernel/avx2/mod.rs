//! Sums of products in double precision, exactly.
//!
//! Both factors are integers of at most q/2 + 1 in size, so a band's sum is below 2¹⁰¹. Added to
//! 3·2¹⁰¹ it stays where doubles are 2⁵⁰ apart. What each addition rounds away is then an integer
//! of at most 2⁴⁹, which a second fused multiply-add recovers. Those, with the sum so far, stay
//! below 2⁵³.

mod transform;

use std::{
    arch::{asm, x86_64::*},
    array::from_fn,
};

use bytemuck::cast;

use self::transform::{Four, quotient, remainder};
pub(super) use self::transform::{centre, transform};
use super::{Factors, Line, Q, Transform, WIDTH};

const OFFSET: f64 = (3u128 << 101) as f64;
/// Added to an integer below it, this leaves the integer in the double's low bits.
const TWO_52: f64 = (1u64 << 52) as f64;

/// Turns integers below q into doubles.
#[target_feature(enable = "avx2")]
pub(super) fn open(sums: &mut [Line]) {
    let two_52 = _mm256_set1_pd(TWO_52);
    for sum in sums.as_flattened_mut().as_chunks_mut::<32>().0 {
        *sum = cast(_mm256_sub_pd(_mm256_or_pd(cast(*sum), two_52), two_52));
    }
}

/// Turns doubles in (−q, q) into integers below q. None is −0.0, which only two −0.0 add up to.
#[target_feature(enable = "avx2")]
pub(super) fn close(sums: &mut [Line]) {
    let two_52 = _mm256_set1_pd(TWO_52);
    for sum in sums.as_flattened_mut().as_chunks_mut::<32>().0 {
        let lift = _mm256_blendv_pd(two_52, _mm256_set1_pd(TWO_52 + Q as f64), cast(*sum));
        *sum = cast(_mm256_xor_pd(_mm256_add_pd(cast(*sum), lift), two_52));
    }
}

/// Adds `x` times the `HALF`-th half line of `factors` to `high + low`.
///
/// This is assembly so that the load doubles as the copy that a fused multiply-add needs. The
/// compiler adds a move instead, and defers the last addition until it has to spill.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn add_product<const HALF: usize>(high: &mut Four, low: &mut Four, x: __m256d, factors: &Factors) {
    const { assert!(32 * HALF < size_of::<Factors>()) };
    // SAFETY: this reads 32 bytes of `factors`, and changes only the registers that it declares.
    unsafe {
        asm!(
            "vmovupd {sum}, [{y} + {at}]",
            "vfmadd213pd {sum}, {x}, {high}",
            "vsubpd {high}, {high}, {sum}",
            "vfmadd231pd {high}, {x}, [{y} + {at}]",
            "vaddpd {low}, {low}, {high}",
            high = inout(ymm_reg) high[HALF] => _,
            sum = out(ymm_reg) high[HALF],
            low = inout(ymm_reg) low[HALF],
            x = in(ymm_reg) x,
            y = in(reg) factors,
            at = const 32 * HALF,
            options(readonly, nostack, preserves_flags),
        );
    }
}

/// Adds the products of at most [`WIDTH`] lines and their factors to one line of a and of b.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn add_band<'a>(
    lines: impl Iterator<Item = &'a Line>,
    factors: &[Factors],
    [a, b]: [&mut Line; 2],
) {
    let offset = _mm256_set1_pd(OFFSET);
    let (mut high, mut low): (Four, Four) = ([offset; 4], cast([*a, *b]));
    for (x, factors) in lines.zip(factors) {
        let [left, right]: [__m256d; 2] = cast(*x);
        add_product::<0>(&mut high, &mut low, left, factors);
        add_product::<1>(&mut high, &mut low, right, factors);
        add_product::<2>(&mut high, &mut low, left, factors);
        add_product::<3>(&mut high, &mut low, right, factors);
    }
    let high: Four = from_fn(|i| _mm256_sub_pd(high[i], offset));
    let high = remainder(high, quotient(from_fn(|i| _mm256_add_pd(high[i], low[i]))));
    // This is within 0.7·q of zero.
    [*a, *b] = cast::<Four, _>(from_fn(|i| _mm256_add_pd(high[i], low[i])));
}

#[target_feature(enable = "avx2,fma")]
pub(super) fn multiply(data: &[&Transform], band: &[Factors], sums: &mut [[Transform; 2]]) {
    let rows = sums.len();
    for (row, sums) in sums.iter_mut().enumerate() {
        let columns: Vec<_> = data[row..].iter().step_by(rows).copied().collect();
        // A whole band gets code of its own, with its loop unrolled.
        match <[_; WIDTH]>::try_from(columns) {
            Ok(columns) => multiply_row(columns, band, sums),
            Err(columns) => multiply_row(columns, band, sums),
        }
    }
}

/// Asks for a line further on in a kept transform, or in the next row's, which mostly follows at once.
#[inline]
#[target_feature(enable = "sse")]
fn prefetch(line: &Line) {
    const AHEAD: usize = 4;
    _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(line).wrapping_add(AHEAD).cast());
}

#[inline]
#[target_feature(enable = "avx2,fma")]
fn multiply_row<'a>(
    columns: impl AsRef<[&'a Transform]>,
    band: &[Factors],
    [a, b]: &mut [Transform; 2],
) {
    let (columns, factors) = (columns.as_ref(), band.chunks_exact(band.len() / a.len()));
    for (line, ((a, b), factors)) in a.iter_mut().zip(b).zip(factors).enumerate() {
        let lines = columns.iter().map(|column| &column[line]);
        add_band(
            lines.inspect(|x| prefetch(x)),
            &factors[..columns.len()],
            [a, b],
        );
    }
}
