//! Sums of products with IFMA, and Montgomery's reduction by 2⁵².
//!
//! A data value is below 2⁵² and a query's is below q, so each product adds less than q to the part
//! of a sum above 2⁵². An open sum is any word that is right modulo q. A column and its share of a
//! reduction add at most 2·q + 2 to it, so 2¹² columns fit.

mod transform;

use std::arch::x86_64::*;

use bytemuck::cast;

pub(super) use self::transform::{transform, transform_factor};
use super::{
    Factors, LINES, Line, OPEN_COLUMNS, Q, Q_INVERSE, RADIX_BITS, STACK, Stack, Transform, WIDTH,
};

const _: () = assert!(OPEN_COLUMNS <= 1 << 12);

/// The low 52 bits of some products, and the rest.
#[derive(Clone, Copy)]
struct Total {
    low: __m512i,
    high: __m512i,
}

impl Total {
    /// Starting the low part at 2⁵² − 1 rounds its carry up, as the reduction needs.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn new() -> Self {
        Self {
            low: _mm512_set1_epi64((1 << RADIX_BITS) - 1),
            high: _mm512_setzero_si512(),
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn add(&mut self, x: __m512i, y: __m512i) {
        self.low = _mm512_madd52lo_epu64(self.low, x, y);
        self.high = _mm512_madd52hi_epu64(self.high, x, y);
    }

    /// Adds the multiple of q that clears the low 52 bits, and adds what is above them to `sum`.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn drain(self, sum: &mut Line) {
        let inverse = _mm512_set1_epi64(Q_INVERSE.wrapping_neg() as i64);
        let multiple = _mm512_madd52lo_epu64(inverse, self.low, inverse);
        let high = _mm512_madd52hi_epu64(self.high, multiple, _mm512_set1_epi64(Q as i64));
        let carried = _mm512_add_epi64(cast(*sum), _mm512_srli_epi64::<RADIX_BITS>(self.low));
        *sum = cast(_mm512_add_epi64(carried, high));
    }
}

/// Brings any words below q.
#[target_feature(enable = "avx512f")]
pub(super) fn close(sums: &mut [Line]) {
    let (q, excess) = (
        _mm512_set1_epi64(Q as i64),
        _mm512_set1_epi64((1 << 50) - Q as i64),
    );
    for sum in sums {
        let low = _mm512_and_si512(cast(*sum), _mm512_set1_epi64((1 << 50) - 1));
        let high = _mm512_mul_epu32(_mm512_srli_epi64::<50>(cast(*sum)), excess);
        let folded = _mm512_add_epi64(low, high);
        *sum = cast(_mm512_min_epu64(folded, _mm512_sub_epi64(folded, q)));
    }
}

/// Two rows at a time share each load of the factors, which competes with the data for the cache.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn multiply(data: &[&Transform], band: &[Factors], sums: &mut [[Transform; 2]]) {
    match sums {
        [sums] => multiply_rows(data.as_chunks().0, band, [sums]),
        // A whole band gets code of its own, with its loop unrolled.
        [first, second] => match <[_; WIDTH]>::try_from(data.as_chunks().0) {
            Ok(columns) => multiply_rows(columns, band, [first, second]),
            Err(_) => multiply_rows(data.as_chunks().0, band, [first, second]),
        },
        _ => unreachable!("there are one or two rows"),
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn multiply_rows<'a, const ROWS: usize>(
    columns: impl AsRef<[[&'a Transform; ROWS]]>,
    band: &[Factors],
    mut sums: [&mut [Transform; 2]; ROWS],
) {
    const AHEAD: usize = 8;
    let columns = columns.as_ref();
    for (line, factors) in (0..LINES).zip(band.chunks_exact(band.len() / LINES)) {
        // Near the end of a kept row, this reaches into the row that takes its place.
        let ahead = line + AHEAD + (line + AHEAD) / LINES * (ROWS - 1) * LINES;
        let mut totals = [[Total::new(); 2]; ROWS];
        for (rows, factors) in columns.iter().zip(&factors[..columns.len()]) {
            for (totals, row) in totals.iter_mut().zip(rows) {
                _mm_prefetch::<_MM_HINT_T1>(row.as_ptr().wrapping_add(ahead).cast());
                totals[0].add(cast(row[line]), cast(factors[0]));
                totals[1].add(cast(row[line]), cast(factors[1]));
            }
        }
        for ([a, b], totals) in sums.iter_mut().zip(totals) {
            totals[0].drain(&mut a[line]);
            totals[1].drain(&mut b[line]);
        }
    }
}

/// Four rows at a time keep their totals in registers, and share each load of the factors.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn multiply_stacks(
    stacks: &[Stack],
    [bands, next]: [&[&[Factors]]; 2],
    sums: &mut [[Line; 2]],
) {
    const { assert!(STACK == 8) };
    for (half, sums) in sums.chunks_mut(4).enumerate() {
        for sum in sums.as_flattened() {
            _mm_prefetch::<_MM_HINT_T0>(sum.as_ptr().cast());
        }
        let mut totals = [[Total::new(); 2]; 4];
        for ((stacks, band), next) in stacks.chunks(WIDTH).zip(bands).zip(next) {
            for ((stack, factors), next) in stacks.iter().zip(*band).zip(&next[..stacks.len()]) {
                _mm_prefetch::<_MM_HINT_T0>(next[half].as_ptr().cast());
                for (totals, &x) in totals.iter_mut().zip(&stack.as_chunks::<4>().0[half]) {
                    totals[0].add(cast(x), cast(factors[0]));
                    totals[1].add(cast(x), cast(factors[1]));
                }
            }
        }
        for (row, totals) in totals.into_iter().enumerate() {
            if let Some([a, b]) = sums.get_mut(row) {
                totals[0].drain(a);
                totals[1].drain(b);
            }
        }
    }
}
