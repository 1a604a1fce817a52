//! Bit products on GFNI, whose `vgf2p8affineqb` applies an 8 × 8 map to a whole line.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::kernel::{Kernel, Line, TILE};
use crate::math::field::isa::Avx512;

impl Kernel for Avx512 {
    /// The map's rows, with the first in the highest byte.
    type Map = i64;
    type Input = Line;

    #[inline(always)]
    fn map(self, columns: u64) -> i64 {
        // SAFETY: `self` proves that the processor has GFNI.
        unsafe { rows(columns) }
    }

    #[inline(always)]
    fn input(self, line: Line) -> Line {
        line
    }

    #[inline(always)]
    fn apply(self, maps: &[[i64; TILE]], inputs: &[Line]) -> [Line; TILE] {
        // SAFETY: `self` proves that the processor has AVX-512 F and GFNI.
        cast(unsafe { transform(maps, inputs) })
    }
}

/// Read as rows, the columns are the transposed map. What that makes of bit `r` is row `r`.
#[inline]
#[target_feature(enable = "gfni")]
fn rows(columns: u64) -> i64 {
    let bits = _mm_cvtsi64_si128(0x0102_0408_1020_4080);
    let transposed = _mm_cvtsi64_si128(columns.swap_bytes().cast_signed());
    _mm_cvtsi128_si64(_mm_gf2p8affine_epi64_epi8::<0>(bits, transposed))
}

#[inline]
#[target_feature(enable = "avx512f,gfni")]
fn transform(maps: &[[i64; TILE]], inputs: &[Line]) -> [__m512i; TILE] {
    let image =
        |map, line: Line| _mm512_gf2p8affine_epi64_epi8::<0>(cast(line), _mm512_set1_epi64(map));
    let mut sums = [_mm512_setzero_si512(); TILE];
    // Two lines at a time, since one instruction adds three vectors.
    let ((maps, last_maps), (inputs, last_input)) =
        (maps.as_chunks::<2>(), inputs.as_chunks::<2>());
    for (maps, inputs) in maps.iter().zip(inputs) {
        for (band, sum) in sums.iter_mut().enumerate() {
            let (first, second) = (
                image(maps[0][band], inputs[0]),
                image(maps[1][band], inputs[1]),
            );
            *sum = _mm512_ternarylogic_epi64::<0x96>(*sum, first, second);
        }
    }
    for (maps, &input) in last_maps.iter().zip(last_input) {
        for (sum, &map) in sums.iter_mut().zip(maps) {
            *sum = _mm512_xor_si512(*sum, image(map, input));
        }
    }
    sums
}
