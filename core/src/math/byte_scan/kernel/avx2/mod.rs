//! `vpmaddwd` on pairs of columns, whose bytes are widened to 16 bits.
//!
//! A word is `low + 2¹⁶·high` with both limbs signed. `vpmaddwd` and the sums after it wrap
//! modulo 2³², which is the scheme's modulus.
//!
//! Shared scans wait on the multiplier, which has fewer ports than the adder. So they use Winograd's
//! inner product, which trades every other multiplication for an addition:
//!
//! ```text
//! x·p + y·q = (x + q)·(y + p) − x·y − p·q
//! ```
//!
//! All queries share x·y, and all rows share p·q. A sum of a byte and a high limb may wrap, since that
//! changes the product by a multiple of 2¹⁶. One with a low limb must not. So a query's words are all shifted
//! by an amount that keeps their low limbs clear of the ends, and the shift times the sum of the bytes is
//! taken off again.

mod stream;

use std::{
    arch::{asm, x86_64::*},
    mem::MaybeUninit,
};

use bytemuck::cast;

pub(super) use self::stream::stream;
use super::{DEPTH, Factors, Filling, Line, QUAD, Sums, limbs};

/// The 256 low limbs from this one on, which wrap around, are too near the ends.
const FIRST_UNSAFE_LOW: u16 = 0x7F80;

/// 32 rows of two columns, or their sums.
type Rows = [__m256i; 4];

/// What Winograd's products of one query are off by.
#[derive(Default)]
pub(super) struct Corrections {
    /// The sum of every p·q.
    of_limbs: u32,
    /// What was added to every word.
    shift: i16,
}

/// Turns each four words into the low limbs of both pairs, and then their high limbs.
pub(super) fn arrange(quads: &mut [[u32; QUAD]]) -> Corrections {
    const { assert!(DEPTH < 256) };
    let mut is_taken = [false; 256];
    for word in quads.as_flattened() {
        is_taken[usize::from(word.to_le_bytes()[1])] = true;
    }
    let free = is_taken.iter().position(|is_taken| !is_taken);
    let free = free.expect("there are fewer words than stretches of 256") as u16;
    let (shift, mut of_limbs) = (FIRST_UNSAFE_LOW.wrapping_sub(256 * free) as i16, 0u32);
    for quad in quads {
        let [low, high] = limbs(quad.map(|word| word.wrapping_add_signed(shift.into())));
        let products = |[a, b, c, d]: [i16; QUAD]| {
            (i32::from(a) * i32::from(c)).wrapping_add(i32::from(b) * i32::from(d)) as u32
        };
        of_limbs = of_limbs.wrapping_add(products(low).wrapping_add(products(high) << 16));
        *quad = cast([low, high]);
    }
    Corrections { of_limbs, shift }
}

/// The inverse of the order in which [`widen`] leaves the rows.
pub(super) fn place(row: usize) -> usize {
    let (half, lane, unpack) = (row / 32, row / 16 % 2, row / 8 % 2);
    32 * half + 16 * unpack + 8 * (row % 2) + 4 * lane + row % 8 / 2
}

/// Pairs each byte in one `half` of tile `a` with that of `b`, as signed 16-bit numbers.
#[inline]
#[target_feature(enable = "avx2")]
fn widen(a: &Line, b: &Line, half: usize) -> Rows {
    let (a, b) = (a.as_chunks::<32>().0[half], b.as_chunks::<32>().0[half]);
    let (a, b) = (cast(a), cast(b));
    let (low, high) = (_mm256_unpacklo_epi16(a, b), _mm256_unpackhi_epi16(a, b));
    let even = |pairs| _mm256_maddubs_epi16(_mm256_set1_epi16(1), pairs);
    let odd = |pairs| _mm256_srai_epi16::<8>(pairs);
    [even(low), odd(low), even(high), odd(high)]
}

/// Adds the products of the pairs in `a` and `b` to `sum`.
#[inline]
#[target_feature(enable = "avx2")]
fn add_products(sum: &mut __m256i, a: __m256i, b: __m256i) {
    let mut new = _mm256_add_epi32(*sum, _mm256_madd_epi16(a, b));
    // The compiler would otherwise regroup the terms of a sum, and spill them.
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(ymm_reg) new, options(nomem, nostack, preserves_flags)) };
    *sum = new;
}

#[inline]
#[target_feature(enable = "avx2")]
fn join(mut low: Rows, high: Rows) -> Rows {
    for i in 0..4 {
        low[i] = _mm256_add_epi32(low[i], _mm256_slli_epi32::<16>(high[i]));
    }
    low
}

/// The x and the y of four columns.
type Step = [Rows; 2];

#[target_feature(enable = "avx2")]
pub(super) fn multiply(
    tile: &[[Line; QUAD]],
    next: &mut Filling,
    factors: &[Factors],
    sums: &mut [Sums],
) {
    let mut steps = [MaybeUninit::<Step>::uninit(); DEPTH / QUAD];
    let steps = &mut steps[..tile.len()];
    for half in 0..2 {
        let [mut products, mut bytes] = [[_mm256_setzero_si256(); 4]; 2];
        for (step, [a, b, c, d]) in steps.iter_mut().zip(tile) {
            let [x, y] = step.write([widen(a, b, half), widen(c, d, half)]);
            for i in 0..4 {
                add_products(&mut products[i], x[i], y[i]);
                bytes[i] = _mm256_add_epi16(bytes[i], _mm256_add_epi16(x[i], y[i]));
            }
        }
        let widened = Widened {
            // SAFETY: the loop has written every one.
            steps: unsafe { steps.assume_init_ref() },
            products: join(products, products),
            bytes,
        };
        for (query, (sums, factors)) in sums.iter_mut().zip(factors).enumerate() {
            if query % 2 == half {
                next.step();
            }
            add_steps(&mut sums.as_chunks_mut().0[half], factors, &widened);
        }
    }
}

/// One half of a tile.
struct Widened<'a> {
    steps: &'a [Step],
    /// The sum of every x·y, for both limbs.
    products: Rows,
    /// Each row's sum of its bytes, in two parts.
    bytes: Rows,
}

/// Adds to 32 sums the products of `factors` with their rows.
#[inline]
#[target_feature(enable = "avx2")]
fn add_steps(sums: &mut [u8; 128], factors: &Factors, widened: &Widened) {
    let (Corrections { of_limbs, shift }, steps) = (&factors.corrections, widened.steps);
    let mut start: Rows = cast(*sums);
    for (i, start) in start.iter_mut().enumerate() {
        let mut surplus =
            _mm256_add_epi32(widened.products[i], _mm256_set1_epi32(*of_limbs as i32));
        add_products(&mut surplus, widened.bytes[i], _mm256_set1_epi16(*shift));
        *start = _mm256_sub_epi32(*start, surplus);
    }
    let [mut l0, mut l1, mut l2, mut l3] = start;
    let [mut h0, mut h1, mut h2, mut h3] = [_mm256_setzero_si256(); 4];
    assert!(!steps.is_empty());
    // The loop needs all 16 registers, and each y read from memory twice. The compiler spills instead.
    // SAFETY: it reads `steps` and as many of the factors, and changes only these operands.
    unsafe {
        asm!(
            ".macro cbpir_rows low, high, at",
            "vmovdqa {c}, [{rows} + \\at]",
            "vpaddw {a}, {low_q}, {c}",
            "vpaddw {b}, {low_p}, [{rows} + 128 + \\at]",
            "vpaddw {c}, {high_q}, {c}",
            "vpaddw {d}, {high_p}, [{rows} + 128 + \\at]",
            "vpmaddwd {a}, {a}, {b}",
            "vpaddd \\low, \\low, {a}",
            "vpmaddwd {c}, {c}, {d}",
            "vpaddd \\high, \\high, {c}",
            ".endm",
            "2:",
            "vpbroadcastd {low_p}, [{limbs}]",
            "vpbroadcastd {low_q}, [{limbs} + 4]",
            "vpbroadcastd {high_p}, [{limbs} + 8]",
            "vpbroadcastd {high_q}, [{limbs} + 12]",
            "cbpir_rows {l0}, {h0}, 0",
            "cbpir_rows {l1}, {h1}, 32",
            "cbpir_rows {l2}, {h2}, 64",
            "cbpir_rows {l3}, {h3}, 96",
            "add {rows}, 256",
            "add {limbs}, 16",
            "cmp {limbs}, {end}",
            "jne 2b",
            ".purgem cbpir_rows",
            rows = inout(reg) steps.as_ptr() => _,
            limbs = inout(reg) factors.quads.as_ptr() => _,
            end = in(reg) factors.quads[..steps.len()].as_ptr_range().end,
            l0 = inout(ymm_reg) l0, l1 = inout(ymm_reg) l1,
            l2 = inout(ymm_reg) l2, l3 = inout(ymm_reg) l3,
            h0 = inout(ymm_reg) h0, h1 = inout(ymm_reg) h1,
            h2 = inout(ymm_reg) h2, h3 = inout(ymm_reg) h3,
            low_p = out(ymm_reg) _, low_q = out(ymm_reg) _,
            high_p = out(ymm_reg) _, high_q = out(ymm_reg) _,
            a = out(ymm_reg) _, b = out(ymm_reg) _, c = out(ymm_reg) _, d = out(ymm_reg) _,
            options(nostack, readonly),
        );
    }
    *sums = cast(join([l0, l1, l2, l3], [h0, h1, h2, h3]));
}
