//! Products of signed bytes and 32-bit words, modulo 2³².
//!
//! One kernel streams a few columns past a few queries. The other takes a tile of many columns into
//! the first-level cache, and multiplies that by each of many queries; it serves SimplePIR's hint
//! too. The vector levels split the words into limbs and leave a tile's sums in an order of their
//! own, which [`Factors`] and [`places`] hide from the callers.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod panel;

use std::{array, borrow::Cow};

use self::panel::Line;
pub(crate) use self::panel::{Filling, Panel};
use super::{WORD, words};
use crate::{Simd, math::simd::Level};

/// The rows that a kernel handles at once.
pub(crate) const TILE: usize = 64;

/// The columns that [`stream`] reads side by side. Memory serves few streams best.
pub(super) const STREAMS: usize = 8;

/// The most columns that several queries take at once. A tile of them, widened, fills half of the
/// first-level cache.
pub(crate) const DEPTH: usize = 128;

/// The columns of one step of [`multiply`].
const QUAD: usize = 4;

/// One query's words for [`stream`], as limbs.
pub(super) type Quads = [[u32; QUAD]; STREAMS / QUAD];

/// One query's sums for a tile.
type Sums = [u8; TILE * WORD];

/// A column, with a tile for each that is summed.
type Tiles<'a> = &'a [Line];

/// One query's words for up to [`DEPTH`] columns, in the form that [`multiply`] reads.
#[repr(C, align(64))]
pub(crate) struct Factors {
    quads: [[u32; QUAD]; DEPTH / QUAD],
    #[cfg(target_arch = "x86_64")]
    corrections: avx2::Corrections,
}

impl Factors {
    pub(crate) fn new(simd: Simd, words: &[u32]) -> Self {
        let mut factors = Self {
            quads: [[0; QUAD]; DEPTH / QUAD],
            #[cfg(target_arch = "x86_64")]
            corrections: Default::default(),
        };
        factors.quads.as_flattened_mut()[..words.len()].copy_from_slice(words);
        let used = &mut factors.quads[..words.len().div_ceil(QUAD)];
        match simd.level() {
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => factors.corrections = avx2::arrange(used),
            _ => used.iter_mut().for_each(|quad| *quad = split(simd, *quad)),
        }
        factors
    }
}

/// Up to [`STREAMS`] words in the form that [`stream`] reads.
#[inline]
pub(super) fn quads(simd: Simd, words: &[u32]) -> Quads {
    let word = |j: usize| words.get(j).copied().unwrap_or(0);
    array::from_fn(|quad| split(simd, array::from_fn(|j| word(quad * QUAD + j))))
}

/// Four words as the level's limbs.
#[inline]
fn split(simd: Simd, words: [u32; QUAD]) -> [u32; QUAD] {
    match simd.level() {
        Level::Portable => words,
        #[cfg(target_arch = "aarch64")]
        Level::Neon => bytemuck::cast(limbs(words)),
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => bytemuck::cast(limbs(words)),
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => avx512::limbs(words),
    }
}

/// Where the kernels keep the sum of each row of a tile.
pub(crate) fn places(simd: Simd) -> [usize; TILE] {
    array::from_fn(|row| match simd.level() {
        Level::Portable => row,
        #[cfg(target_arch = "aarch64")]
        Level::Neon => row,
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => avx2::place(row),
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => avx512::place(row),
    })
}

/// Adds `Σ_j columns[j]·queries[query][j]` to `sums`, which has for each tile, for each query, [`TILE`]
/// words. `next` is what the caller will pass next.
pub(super) fn stream(
    simd: Simd,
    columns: &[&[u8]; STREAMS],
    next: &[&[u8]; STREAMS],
    queries: &[Quads],
    sums: &mut [u8],
) {
    let bytes = sums.len() / WORD / queries.len();
    if columns.iter().any(|column| column.len() < bytes) {
        let zeros = vec![0; bytes];
        let padded = columns.map(|column| match column.len() {
            0 => Cow::Borrowed(&zeros[..]),
            short if short < bytes => Cow::Owned([column, &zeros[short..]].concat()),
            _ => Cow::Borrowed(column),
        });
        let padded = padded.each_ref().map(|column| &column[..]);
        return stream(simd, &padded, next, queries, sums);
    }
    let columns: [Tiles; STREAMS] = array::from_fn(|j| columns[j].as_chunks().0);
    let sums = sums.as_chunks_mut().0;
    match simd.level() {
        Level::Portable => {
            _ = next;
            for (tile, sums) in sums.chunks_mut(queries.len()).enumerate() {
                for (sums, quads) in sums.iter_mut().zip(queries) {
                    add_portable(
                        sums,
                        columns.map(|column| &column[tile]),
                        quads.as_flattened(),
                    );
                }
            }
        }
        // SAFETY: `simd` proves that the processor has this level.
        #[cfg(target_arch = "aarch64")]
        Level::Neon => unsafe { neon::stream(columns, queries, sums) },
        // SAFETY: the same.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::stream(columns, next, queries, sums) },
        // SAFETY: the same.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::stream(columns, next, queries, sums) },
    }
}

/// Adds `Σ_j column j of panel · factors[query][j]` to `sums`, as [`stream`] does. For each
/// tile and query it takes `next` a step on.
pub(crate) fn multiply(
    simd: Simd,
    panel: &Panel,
    next: &mut Filling,
    factors: &[Factors],
    sums: &mut [u8],
) {
    let sums = sums.as_chunks_mut().0.chunks_exact_mut(factors.len());
    for (tile, sums) in panel.tiles().zip(sums) {
        match simd.level() {
            Level::Portable => {
                for (sums, factors) in sums.iter_mut().zip(factors) {
                    next.step();
                    add_portable(sums, tile.as_flattened(), factors.quads.as_flattened());
                }
            }
            // SAFETY: `simd` proves that the processor has this level.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { neon::multiply(tile, next, factors, sums) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::multiply(tile, next, factors, sums) },
            // SAFETY: the same.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::multiply(tile, next, factors, sums) },
        }
    }
}

fn add_portable<'a>(sums: &mut Sums, lines: impl IntoIterator<Item = &'a Line>, words: &[u32]) {
    let mut totals: [u32; TILE] = bytemuck::cast(*sums);
    for (line, &word) in lines.into_iter().zip(words) {
        for (total, &byte) in totals.iter_mut().zip(line) {
            *total = total.wrapping_add(word.wrapping_mul(byte as i8 as u32));
        }
    }
    *sums = bytemuck::cast(totals);
}

/// The low and the high limbs of four words. Each word is `low + 2¹⁶·high`, with both signed.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn limbs(words: [u32; QUAD]) -> [[i16; QUAD]; 2] {
    let high = |word: u32| (word.wrapping_add(0x8000) >> 16) as i16;
    [words.map(|word| word as i16), words.map(high)]
}

/// The inner product of the words in `bytes` with `secret`, in time that depends on neither.
pub(crate) fn dot(bytes: &[u8], secret: &[u32]) -> u32 {
    Simd::current().vectorise(
        #[inline(always)]
        || {
            let products = words(bytes).zip(secret).map(|(a, &s)| a.wrapping_mul(s));
            products.fold(0, u32::wrapping_add)
        },
    )
}
