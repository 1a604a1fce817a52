//! Products of signed bytes and 32-bit words, modulo 2³².
//!
//! One kernel serves the scan and SimplePIR's hint. It takes a few columns and, for each of several
//! queries, a word for each column. The vector levels split those words into limbs and leave a
//! tile's sums in an order of their own, which [`arrange`] and [`places`] hide from the callers.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;

use std::array;

use super::{WORD, words};
use crate::{
    Simd,
    math::{ranges::clip, simd::Level},
};

/// The rows that the kernel handles at once.
pub(crate) const TILE: usize = 64;

/// One query's sums for a tile.
type Sums = [u8; TILE * WORD];

/// Puts one query's words in the form that [`multiply`] reads. `W` is a multiple of 4.
pub(crate) fn arrange<const W: usize>(simd: Simd, factors: &mut [u32; W]) {
    const { assert!(W.is_multiple_of(4)) };
    match simd.level() {
        Level::Portable => _ = factors,
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => avx2::arrange(factors),
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => avx512::arrange(factors),
    }
}

/// Where [`multiply`] keeps the sum of each row of a tile.
pub(crate) fn places(simd: Simd) -> [usize; TILE] {
    array::from_fn(|row| match simd.level() {
        Level::Portable => row,
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => avx2::place(row),
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => avx512::place(row),
    })
}

/// Adds `Σ_j columns[j]·factors[query][j]` to `sums`, which holds for each tile, for each query,
/// [`TILE`] words. Short columns end in zeros. `next` is what the caller will pass next.
pub(crate) fn multiply<const W: usize>(
    simd: Simd,
    columns: &[&[u8]; W],
    next: &[&[u8]; W],
    factors: &[[u32; W]],
    sums: &mut [u8],
) {
    let sums = sums.as_chunks_mut().0;
    let tiles = sums.len() / factors.len();
    let lengths = columns.iter().map(|column| column.len() / TILE);
    let whole = lengths.fold(tiles, usize::min);
    let (sums, ragged) = sums.split_at_mut(whole * factors.len());
    let columns_tiles = columns.map(|column| &column.as_chunks().0[..whole]);
    multiply_tiles(simd, &columns_tiles, next, factors, sums);

    for (tile, sums) in (whole..).zip(ragged.chunks_mut(factors.len())) {
        let mut padded = [[[0; TILE]]; W];
        for ([padded], column) in padded.iter_mut().zip(columns) {
            let bytes = clip(column, tile * TILE..(tile + 1) * TILE);
            padded[..bytes.len()].copy_from_slice(bytes);
        }
        let padded = array::from_fn(|j| &padded[j][..]);
        multiply_tiles(simd, &padded, next, factors, sums);
    }
}

fn multiply_tiles<const W: usize>(
    simd: Simd,
    columns: &[&[[u8; TILE]]; W],
    next: &[&[u8]; W],
    factors: &[[u32; W]],
    sums: &mut [Sums],
) {
    match simd.level() {
        Level::Portable => {
            _ = next;
            multiply_portable(columns, factors, sums);
        }
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::multiply(columns, next, factors, sums) },
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::multiply(columns, next, factors, sums) },
    }
}

fn multiply_portable<const W: usize>(
    columns: &[&[[u8; TILE]]; W],
    factors: &[[u32; W]],
    sums: &mut [Sums],
) {
    for (tile, sums) in sums.chunks_mut(factors.len()).enumerate() {
        for (sums, factors) in sums.iter_mut().zip(factors) {
            let mut totals: [u32; TILE] = bytemuck::cast(*sums);
            for (column, &factor) in columns.iter().zip(factors) {
                for (total, &byte) in totals.iter_mut().zip(&column[tile]) {
                    *total = total.wrapping_add(factor.wrapping_mul(byte as i8 as u32));
                }
            }
            *sums = bytemuck::cast(totals);
        }
    }
}

/// The inner product of the words in `bytes` with `secret`, in time that depends on neither.
pub(crate) fn dot(bytes: &[u8], secret: &[u32]) -> u32 {
    match Simd::current().level() {
        Level::Portable => dot_portable(bytes, secret),
        // SAFETY: a `Simd` proves that the processor has its level, and both include AVX2.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 | Level::Avx512 => unsafe { avx2::dot(bytes, secret) },
    }
}

#[inline(always)]
fn dot_portable(bytes: &[u8], secret: &[u32]) -> u32 {
    let products = words(bytes).zip(secret).map(|(a, &s)| a.wrapping_mul(s));
    products.fold(0, u32::wrapping_add)
}
