//! Bit products on AVX2. A map is a table for each half of a byte, and `vpshufb` looks 32 halves up
//! at once, in a time that does not depend on them.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::kernel::{Kernel, Line, TILE};
use crate::math::field::isa::Avx2;

/// For each bit of a table's index, a shuffle that puts that bit's column into the entries that
/// have the bit, and zero into the others.
const SPREAD: [[i8; 32]; 4] = {
    let (mut spread, mut at) = ([[-1; 32]; 4], 0);
    while at < 4 * 32 {
        let (bit, entry) = (at / 32, at % 32);
        if entry >> bit & 1 == 1 {
            spread[bit][entry] = (entry / 16 * 4 + bit) as i8;
        }
        at += 1;
    }
    spread
};

impl Kernel for Avx2 {
    type Map = [__m128i; 2];
    /// The low halves of the bytes, then the high ones.
    type Input = [[__m256i; 2]; 2];

    #[inline(always)]
    fn map(self, columns: u64) -> Self::Map {
        // SAFETY: `self` proves that the processor has AVX2.
        cast(unsafe { tables(columns) })
    }

    #[inline(always)]
    fn input(self, line: Line) -> Self::Input {
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe { halves(cast(line)) }
    }

    #[inline(always)]
    fn apply(self, maps: &[[Self::Map; TILE]], inputs: &[Self::Input]) -> [Line; TILE] {
        // SAFETY: `self` proves that the processor has AVX2.
        cast(unsafe { look_up(maps, inputs) })
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn tables(columns: u64) -> __m256i {
    let columns = _mm256_set1_epi64x(columns.cast_signed());
    let share = |bit: usize| _mm256_shuffle_epi8(columns, cast(SPREAD[bit]));
    _mm256_xor_si256(
        _mm256_xor_si256(share(0), share(1)),
        _mm256_xor_si256(share(2), share(3)),
    )
}

#[inline]
#[target_feature(enable = "avx2")]
fn halves([first, second]: [__m256i; 2]) -> [[__m256i; 2]; 2] {
    let low = |bytes| _mm256_and_si256(bytes, _mm256_set1_epi8(0xf));
    let high = |bytes| low(_mm256_srli_epi16::<4>(bytes));
    [[low(first), low(second)], [high(first), high(second)]]
}

#[inline]
#[target_feature(enable = "avx2")]
fn look_up(maps: &[[[__m128i; 2]; TILE]], inputs: &[[[__m256i; 2]; 2]]) -> [[__m256i; 2]; TILE] {
    let mut sums = [[_mm256_setzero_si256(); 2]; TILE];
    for (maps, halves) in maps.iter().zip(inputs) {
        for (half, indices) in halves.iter().enumerate() {
            for (sums, tables) in sums.iter_mut().zip(maps) {
                let table = _mm256_broadcastsi128_si256(tables[half]);
                for (sum, &indices) in sums.iter_mut().zip(indices) {
                    *sum = _mm256_xor_si256(*sum, _mm256_shuffle_epi8(table, indices));
                }
            }
        }
    }
    sums
}
