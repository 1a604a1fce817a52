//! A copy of some rows of some columns, laid out in the order that a shared scan reads them.
//!
//! Columns lie a power of two apart, so the lines of one tile would compete for one place in every cache.
//! The next panel is copied a few lines at a time between products, which hides the wait for memory.

use super::{DEPTH, QUAD, TILE};
use crate::{
    Aligned,
    math::{aligned::prefetch, ranges::clip},
};

/// One tile of one column.
pub(super) type Line = [u8; TILE];

/// The lines from one tile to the next. The spare one keeps a column's lines apart in the cache.
const STRIDE: usize = DEPTH + 1;

/// How many columns ahead of the copy their lines are asked for.
const AHEAD: usize = 4;

pub(crate) struct Panel {
    lines: Aligned<Line>,
    columns: usize,
}

impl Panel {
    /// An empty one for so many `tiles`.
    pub(crate) fn new(tiles: usize) -> Self {
        Self {
            lines: Aligned::zeroed(tiles * STRIDE),
            columns: 0,
        }
    }

    /// Starts to copy the first [`DEPTH`] of `columns`, in about so many `steps`.
    pub(crate) fn fill<'a>(&'a mut self, columns: &'a [&'a [u8]], steps: usize) -> Filling<'a> {
        self.columns = columns.len().min(DEPTH);
        let tiles = self.lines.len() / STRIDE;
        Filling {
            lines: &mut self.lines,
            columns,
            end: self.columns,
            tiles,
            lines_in_a_step: (self.columns * tiles).div_ceil(steps),
            column: 0,
            tile: 0,
        }
    }

    /// The lines of each tile. Those that fill up the last four are stale, and meet words of zero.
    pub(super) fn tiles(&self) -> impl Iterator<Item = &[[Line; QUAD]]> {
        let quads = self.columns.div_ceil(QUAD);
        let tiles = self.lines.chunks_exact(STRIDE);
        tiles.map(move |lines| &lines.as_chunks().0[..quads])
    }
}

/// A panel while it is copied.
#[derive(Default)]
#[must_use]
pub(crate) struct Filling<'a> {
    lines: &'a mut [Line],
    columns: &'a [&'a [u8]],
    end: usize,
    tiles: usize,
    lines_in_a_step: usize,
    column: usize,
    tile: usize,
}

impl Filling<'_> {
    #[inline(always)]
    pub(super) fn step(&mut self) {
        self.copy(self.lines_in_a_step);
    }

    pub(crate) fn finish(mut self) {
        self.copy(usize::MAX);
    }

    #[inline(always)]
    fn copy(&mut self, mut lines: usize) {
        while lines > 0 && self.column < self.end {
            let tiles = self.tile..self.tile + lines.min(self.tiles - self.tile);
            let bytes = tiles.start * TILE..tiles.end * TILE;
            if let Some(later) = self.columns.get(self.column + AHEAD) {
                prefetch(clip(later, bytes.clone()));
            }
            let (whole, rest) = clip(self.columns[self.column], bytes).as_chunks();
            for (tile, line) in tiles.clone().zip(whole) {
                self.lines[tile * STRIDE + self.column] = *line;
            }
            if whole.len() < tiles.len() {
                self.end_in_zeros(tiles.start + whole.len()..tiles.end, rest);
            }
            lines -= tiles.len();
            (self.column, self.tile) = match tiles.end == self.tiles {
                true => (self.column + 1, 0),
                false => (self.column, tiles.end),
            };
        }
    }

    /// Fills the `tiles` of a short column with the `rest` of its bytes, and then zeros.
    #[cold]
    fn end_in_zeros(&mut self, tiles: std::ops::Range<usize>, rest: &[u8]) {
        for tile in tiles.clone() {
            self.lines[tile * STRIDE + self.column] = [0; TILE];
        }
        self.lines[tiles.start * STRIDE + self.column][..rest.len()].copy_from_slice(rest);
    }
}
