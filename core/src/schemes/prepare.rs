//! The part of a scheme that runs on the builder, once for each table.
//!
//! A scheme may prepare two things: a *download* that every client keeps, and *prepared blocks*
//! that workers hold and sum just as they do the table's own.

use std::ops::Range;

use super::{SchemeError, Seed};
use crate::{Hash, Layout, Round, Shape, format::Blob, math::ranges::clip};

/// Computes what a scheme needs for a table.
pub trait Preparer: Send + Sync {
    /// What users call the result, such as "hint". The builder's flag is made from it.
    fn noun(&self) -> &'static str;

    /// The help of that flag.
    fn flag_help(&self) -> &'static str;

    /// Whether a build prepares it unasked, wherever [`Preparer::shape`] allows.
    fn is_default(&self) -> bool;

    /// The one shape to prepare a table of this `layout` for, or why that would be of no use.
    fn shape(&self, layout: &Layout) -> Result<Shape, SchemeError>;

    /// The size of the download for a shape whose only round is `round`.
    fn download_bytes(&self, round: &Round) -> u64;

    /// Prepares the table with this `id`, on rayon's pool. The result depends on the arguments and
    /// the table alone, so that racing builds and mirrors agree on it.
    fn prepare(
        &self,
        id: Hash,
        layout: &Layout,
        shape: &Shape,
        bench: &mut dyn Workbench,
    ) -> Result<Products, PrepareError>;
}

/// What a builder lends a [`Preparer`], which does no I/O itself.
pub trait Workbench {
    /// Shows `visit` the whole table, in order. A piece is a multiple of `unit` bytes, or else the
    /// rest of a block.
    fn read_table(&mut self, unit: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped>;

    /// Shows `visit` one of the table's `bands`, in order, some columns at a time. A preparer that
    /// takes the bands in turn need not hold much in memory.
    fn read_band(
        &mut self,
        bands: Bands,
        band: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), Stopped> {
        let mut start = 0;
        self.read_table(bands.column_bytes as u64, &mut |columns| {
            visit(&bands.cut(start, columns, band));
            start += columns.len() as u64;
        })
    }

    /// Stores `bytes` under their hash.
    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped>;
}

/// A way to cut a table across its columns. A *band* takes some pieces of each.
#[derive(Clone, Copy)]
pub struct Bands<'a> {
    /// The bytes of a column.
    pub column_bytes: usize,
    /// The number of bands.
    pub count: usize,
    /// The bytes that a band has for each column.
    pub width: usize,
    /// What the column of this number gives to a band, in order: at most `width` bytes.
    pub pieces: &'a dyn Fn(u64, usize) -> Vec<Range<usize>>,
}

impl Bands<'_> {
    /// What one `band` takes from the `columns` at byte `start` of the table, with zeros for what is missing.
    pub fn cut(self, start: u64, columns: &[u8], band: usize) -> Vec<u8> {
        let (first, columns) = (
            start / self.column_bytes as u64,
            columns.chunks(self.column_bytes),
        );
        let mut cut = Vec::with_capacity(columns.len() * self.width);
        for (number, column) in (first..).zip(columns) {
            let end = cut.len() + self.width;
            for piece in (self.pieces)(number, band) {
                let end = cut.len() + piece.len();
                cut.extend_from_slice(clip(column, piece));
                cut.resize(end, 0);
            }
            cut.resize(end, 0);
        }
        cut
    }
}

/// What a [`Preparer`] has stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Products {
    /// The seed of the public vectors or polynomials.
    pub seed: Seed,
    /// The download for clients.
    pub download: Blob,
    /// One prepared block for each row of the answer, or none.
    pub blocks: Vec<Blob>,
}

/// The build has failed or was cancelled. The [`Workbench`] knows why.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the build has stopped")]
pub struct Stopped;

/// Why a table was not prepared.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PrepareError {
    /// The builder could not go on.
    #[error(transparent)]
    Stopped(#[from] Stopped),
    /// The scheme cannot serve this table.
    #[error(transparent)]
    Scheme(#[from] SchemeError),
}

/// Every shape of one round that a table allows, for a [`Preparer`] to choose from.
pub(super) fn one_round_shapes(layout: &Layout) -> impl Iterator<Item = Shape> {
    let block_slots = layout.block_slots();
    (1..=block_slots.isqrt())
        .filter(move |&group| block_slots.is_multiple_of(group))
        .flat_map(move |group| [group, block_slots / group])
        .map(|group| Shape::covering(layout, group, &[]))
}
