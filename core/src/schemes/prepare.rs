//! The part of a scheme that runs on the builder, once for each table.
//!
//! A scheme may prepare two things: a *download* that every client keeps, and *prepared blocks*
//! that workers hold and sum just as they do the table's own.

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
        self.read_table(bands.column_bytes as u64, &mut |columns| {
            visit(&bands.cut(columns, band))
        })
    }

    /// Stores `bytes` under their hash.
    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped>;
}

/// A way to cut a table across its columns. A *band* has the same stretch of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bands {
    /// The bytes of a column.
    pub column_bytes: usize,
    /// The bytes that a band takes from each.
    pub width: usize,
}

impl Bands {
    /// The number of bands.
    pub fn count(self) -> usize {
        self.column_bytes.div_ceil(self.width)
    }

    /// What one `band` takes from consecutive `columns`, with zeros where a column is short.
    pub fn cut(self, columns: &[u8], band: usize) -> Vec<u8> {
        let mut cut = Vec::with_capacity(columns.len().div_ceil(self.column_bytes) * self.width);
        for column in columns.chunks(self.column_bytes) {
            let end = cut.len() + self.width;
            cut.extend_from_slice(clip(column, band * self.width..(band + 1) * self.width));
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
