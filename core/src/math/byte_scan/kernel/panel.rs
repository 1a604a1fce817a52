//! A copy of some rows of some columns, laid out in the order that a shared scan reads them.
//!
//! Columns lie a power of two apart, so the lines of one tile would compete for one place in every cache.
//! The next panel is copied a few lines at a time between products, which hides the wait for memory.

use std::slice;

use super::{DEPTH, QUAD, TILE};
use crate::{Aligned, math::aligned::prefetch};

/// One tile of one column.
pub(super) type Line = [u8; TILE];

/// The lines from one tile to the next. The spare one keeps a column's lines apart in the cache.
const STRIDE: usize = DEPTH + 1;

/// How many columns ahead of the copy their lines are asked for.
const AHEAD: usize = 8;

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

    /// Starts to copy the first [`DEPTH`] of `columns`, in about so many `steps`. None may be longer than the panel.
    pub(crate) fn fill<'a>(&'a mut self, columns: &'a [&'a [u8]], steps: usize) -> Filling<'a> {
        self.columns = columns.len().min(DEPTH);
        let tiles = self.lines.len() / STRIDE;
        Filling {
            lines: &mut self.lines,
            columns,
            end: self.columns,
            lines_in_a_step: (self.columns * tiles).div_ceil(steps),
            ..Filling::default()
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
    lines_in_a_step: usize,
    /// The columns that have been started.
    started: usize,
    /// What is left to copy of the last of those, and where its next line goes.
    left: slice::Iter<'a, Line>,
    at: usize,
    /// What is left to ask for of a later column.
    later: slice::Iter<'a, Line>,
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
        while lines > 0 {
            match self.left.next() {
                Some(line) => {
                    if let Some(later) = self.later.next() {
                        prefetch(later);
                    }
                    self.lines[self.at] = *line;
                    (self.at, lines) = (self.at + STRIDE, lines - 1);
                }
                None if self.started < self.end => self.start_column(),
                None => return,
            }
        }
    }

    /// Turns to the next column. If that is short, it writes its last bytes and the zeros after them.
    #[inline(always)]
    fn start_column(&mut self) {
        let (columns, column) = (self.columns, self.started);
        let (whole, mut rest) = columns[column].as_chunks();
        let later = columns.get(column + AHEAD).copied().unwrap_or_default();
        (self.left, self.later) = (whole.iter(), later.as_chunks().0.iter());
        (self.at, self.started) = (column, column + 1);
        let missing = self.lines.iter_mut().skip(whole.len() * STRIDE + column);
        for line in missing.step_by(STRIDE) {
            end_in_zeros(line, std::mem::take(&mut rest));
        }
    }
}

#[cold]
fn end_in_zeros(line: &mut Line, bytes: &[u8]) {
    *line = [0; TILE];
    line[..bytes.len()].copy_from_slice(bytes);
}
