//! The hint: the answer to each of the n queries that the public vectors make.

use bytesize::ByteSize;
use rayon::prelude::*;

use super::{DIMENSION, Vectors, WORD, best_shape};
use crate::{
    Hash, Layout, Round, Shape, Simd,
    math::{
        byte_scan::kernel::{self, DEPTH, Factors, Filling, Panel, TILE},
        ranges::clip,
    },
    schemes::{PrepareError, Preparer, Products, SchemeError, Seed, Workbench},
};

/// A hint of this size is allowed however small the table is.
const ALWAYS_ALLOWED: u64 = 256 << 20;
const TILE_BYTES: usize = TILE * DIMENSION * WORD;

/// The size of the hint for columns of `column_bytes`.
pub fn hint_bytes(column_bytes: u64) -> u64 {
    column_bytes.saturating_mul((DIMENSION * WORD) as u64)
}

/// Prepares a table's hint.
pub(super) struct Hint;

impl Preparer for Hint {
    fn noun(&self) -> &'static str {
        "hint"
    }

    fn flag_help(&self) -> &'static str {
        "Also compute simplepir's hint, a large download that saves the cluster a little work"
    }

    fn is_default(&self) -> bool {
        false
    }

    fn shape(&self, layout: &Layout) -> Result<Shape, SchemeError> {
        let crowded = "no hint is possible with so many columns; use larger blocks or slots";
        let shape = best_shape(layout).ok_or_else(|| SchemeError::Shape(crowded.into()))?;
        let bytes = hint_bytes(shape.group * layout.slot_size());
        if bytes > layout.bytes().max(ALWAYS_ALLOWED) {
            let [slot, hint, database, allowed] =
                [layout.slot_size(), bytes, layout.bytes(), ALWAYS_ALLOWED].map(ByteSize);
            return Err(SchemeError::Shape(format!(
                "a hint for slots of {slot} would take {hint}, more than both the database \
                 ({database}) and {allowed}; xpir needs no hint"
            )));
        }
        Ok(shape)
    }

    fn download_bytes(&self, round: &Round) -> u64 {
        hint_bytes(round.column_bytes)
    }

    fn prepare(
        &self,
        id: Hash,
        layout: &Layout,
        shape: &Shape,
        bench: &mut dyn Workbench,
    ) -> Result<Products, PrepareError> {
        crate::schemes::leave_out_of_wasm();
        let seed = blake3::derive_key("cbpir simplepir hint seed v1", id.as_bytes());
        let column_bytes = shape.group * layout.slot_size();
        let (mut hint, mut added) = (HintBuilder::new(seed, column_bytes), 0);
        bench.read_table(column_bytes * DEPTH as u64, &mut |piece| {
            hint.add(added / column_bytes, piece);
            added += piece.len() as u64;
        })?;
        Ok(Products {
            seed,
            download: bench.store(&hint.finish())?,
            blocks: Vec::new(),
        })
    }
}

/// Sums the hint over a table's blocks, which may come in any order.
pub struct HintBuilder {
    simd: Simd,
    vectors: Vectors,
    column_bytes: usize,
    /// In the kernel's order until [`HintBuilder::finish`].
    sums: Vec<u8>,
}

impl HintBuilder {
    /// Starts a hint for columns of `column_bytes`, and allocates all its [`hint_bytes`].
    ///
    /// # Panics
    ///
    /// If `column_bytes` is 0.
    pub fn new(seed: Seed, column_bytes: u64) -> Self {
        Self::with_simd(Simd::current(), seed, column_bytes as usize)
    }

    pub(super) fn with_simd(simd: Simd, seed: Seed, column_bytes: usize) -> Self {
        assert!(column_bytes > 0, "a column holds at least one slot");
        Self {
            simd,
            vectors: Vectors::new(&seed),
            column_bytes,
            sums: vec![0; column_bytes.div_ceil(TILE) * TILE_BYTES],
        }
    }

    /// Adds the consecutive columns in `block`, of which the last may be short, on rayon's pool.
    pub fn add(&mut self, first_column: u64, block: &[u8]) {
        let columns: Vec<_> = block.chunks(self.column_bytes).collect();
        for (first, columns) in (first_column..).step_by(DEPTH).zip(columns.chunks(DEPTH)) {
            self.pass(first, columns);
        }
    }

    fn pass(&mut self, first_column: u64, columns: &[&[u8]]) {
        let simd = self.simd;
        let mut words = vec![[0; DEPTH]; DIMENSION];
        let mut a = [0; DIMENSION];
        for j in 0..columns.len() {
            self.vectors.expand(first_column + j as u64, &mut a);
            for (words, &word) in words.iter_mut().zip(&a) {
                words[j] = word;
            }
        }
        let factors = Vec::from_iter(
            words
                .iter()
                .map(|words| Factors::new(simd, &words[..columns.len()])),
        );
        let tiles = self.sums.par_chunks_mut(TILE_BYTES).enumerate();
        let new_panel = || Panel::new(1);
        tiles.for_each_init(new_panel, |panel, (tile, sums)| {
            let rows = columns
                .iter()
                .map(|column| clip(column, tile * TILE..(tile + 1) * TILE));
            panel.fill(&Vec::from_iter(rows), 1).finish();
            kernel::multiply(simd, panel, &mut Filling::default(), &factors, sums);
        });
    }

    /// The hint: n words for each byte of a column.
    pub fn finish(mut self) -> Vec<u8> {
        let places = kernel::places(self.simd);
        let tiles = self.sums.par_chunks_mut(TILE_BYTES);
        tiles.for_each_init(Vec::new, |by_query: &mut Vec<[u8; WORD]>, tile| {
            let tile = tile.as_chunks_mut().0;
            tile.as_ref().clone_into(by_query);
            for (row, &place) in tile.chunks_mut(DIMENSION).zip(&places) {
                for (word, sums) in row.iter_mut().zip(by_query.chunks(TILE)) {
                    *word = sums[place];
                }
            }
        });
        self.sums.truncate(self.column_bytes * DIMENSION * WORD);
        self.sums
    }
}
