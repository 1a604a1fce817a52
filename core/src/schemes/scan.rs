//! The part of a scheme that runs on the cluster, which sees only sizes and byte strings.

use std::{any::Any, ops::Range};

use bytes::Bytes;

use super::SchemeError;
use crate::{Kernels, Round};

/// The sizes that a scheme gives to queries and answers, in bytes unless named otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// The bits of a column that make one row.
    pub row_bits: u64,
    /// The part of a round's query that all columns share, such as a seed.
    pub head: usize,
    /// One `Q_j` inside the cluster. See [`Scanner::wire_bits`] for its size from the client.
    pub query_column: usize,
    /// The memory that one `Q_j` takes after [`Scanner::load_query`].
    pub loaded_column: usize,
    /// One row of a partial sum.
    pub sum_row: usize,
    /// One row of an answer.
    pub answer_row: usize,
    /// [`Scanner::accumulate`] runs at full speed on multiples of this many rows.
    pub row_tile: usize,
    /// The most queries that gain by sharing one call of [`Scanner::accumulate`].
    pub shared_queries: usize,
    /// The prepared block that each row of the answer has, or 0 if the scheme has none.
    pub prepared_block: usize,
}

impl Sizes {
    /// The rows that hold these `bytes` of a column.
    pub fn rows_of(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start * 8 / self.row_bits..(bytes.end * 8).div_ceil(self.row_bits)
    }
}

/// Seconds that one AVX2 core takes for each step. The planner ranks shapes by them and the
/// coordinator admits work by them, so they need only be right within a small factor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Costs {
    /// The client makes the head of a query.
    pub query_head: f64,
    /// The client makes one `Q_j`.
    pub query_column: f64,
    /// A worker loads one `Q_j`.
    pub load_column: f64,
    /// A worker accumulates one row of one column.
    pub accumulate_row: f64,
    /// A worker accumulates one prepared block.
    pub accumulate_prepared: f64,
    /// One row of a sum is finished.
    pub finish_row: f64,
    /// The client decodes one row.
    pub decode_row: f64,
    /// How the scan compares with other kernels.
    pub pace: Pace,
}

/// The time that a scan takes with other kernels, over that with AVX2.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    /// With AVX-512.
    pub avx512: f64,
    /// With plain Rust. NEON has not been timed, and counts as that.
    pub portable: f64,
}

impl Costs {
    /// The same on workers with these `kernels`. A client's own steps stay as they are, so that its choice
    /// tells nothing of its processor.
    pub(crate) fn with(self, kernels: Kernels) -> Self {
        let factor = match kernels {
            Kernels::Avx512 => self.pace.avx512,
            Kernels::Avx2 => 1.0,
            Kernels::Neon | Kernels::Portable => self.pace.portable,
        };
        Self {
            accumulate_row: self.accumulate_row * factor,
            accumulate_prepared: self.accumulate_prepared * factor,
            ..self
        }
    }
}

/// One column `X^j`.
#[derive(Clone, Copy, Debug)]
pub struct Column<'a> {
    /// The column's bytes, at any alignment. Those past the end count as zero.
    pub raw: &'a [u8],
    /// What was derived from the column's block, if it is kept.
    pub derived: Option<Derived<'a>>,
}

/// What [`Scanner::derive`] made of a block, as one of its columns sees it.
#[derive(Clone, Copy, Debug)]
pub struct Derived<'a> {
    /// All of it. Only the scheme knows its layout.
    pub(crate) of_block: &'a [u8],
    /// The byte of the block at which the column starts.
    pub(crate) column_start: usize,
}

impl<'a> Column<'a> {
    /// Cuts a `block` into columns of so many `bytes`.
    pub fn all_of(
        block: &'a [u8],
        derived: Option<&'a [u8]>,
        bytes: usize,
    ) -> impl Iterator<Item = Self> {
        let columns = block.chunks(bytes).enumerate();
        columns.map(move |(index, raw)| Self {
            raw,
            derived: derived.map(|of_block| Derived {
                of_block,
                column_start: index * bytes,
            }),
        })
    }
}

/// A run of consecutive `Q_j` as the coordinator passes them on.
#[derive(Clone, Copy, Debug)]
pub struct QueryRun<'a> {
    /// The `j` of the first.
    pub first_column: u64,
    /// A whole number of [`Sizes::query_column`].
    pub bytes: &'a [u8],
}

/// Some `Q_j` in the form that one scheme's kernel reads.
pub type LoadedQuery = dyn Any + Send + Sync;

/// A query, and the sum that a scan adds its products to.
pub struct Accumulator<'a> {
    /// What [`Scanner::load_query`] returned.
    pub query: &'a LoadedQuery,
    /// The rows to add to, [`Sizes::sum_row`] bytes each, at any alignment. An empty sum is all
    /// zero bytes.
    pub sum: &'a mut [u8],
}

/// Computes answers. Each call stays on the calling thread.
pub trait Scanner: Send + Sync {
    /// The sizes of queries and answers.
    fn sizes(&self) -> Sizes;

    /// The time that each step takes.
    fn costs(&self) -> Costs;

    /// Fails if the scheme cannot run these rounds, or might decode them wrongly.
    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError>;

    /// The bits of one `Q_j` as the client sends it, in a round of so many `columns`.
    fn wire_bits(&self, _columns: u64) -> u64 {
        8 * self.sizes().query_column as u64
    }

    /// Turns some `Q_j` of a round of so many `columns` from the form that the client sends into
    /// that of the cluster, where each starts on a byte and so can be sliced out for a worker.
    fn widen(&self, _columns: u64, wire: Bytes) -> Bytes {
        wire
    }

    /// Fails unless the `head` of a query, which has the right size, is well-formed.
    fn check_head(&self, _head: &[u8]) -> Result<(), SchemeError> {
        Ok(())
    }

    /// Fails unless `columns` is a whole number of well-formed `Q_j`.
    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError>;

    /// Checks the `Q_j` of `runs` and readies them, in order, for [`Scanner::accumulate`].
    /// A worker that has only prepared blocks loads a `head` with no runs.
    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError>;

    /// Adds `rows` of `Σ_j columns[j] · Q_j` to every one of `sums`, in one pass over the columns.
    ///
    /// `columns[j]` goes with the j-th loaded `Q_j`. There may be fewer columns than `Q_j`.
    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, sums: &mut [Accumulator<'_>]);

    /// Adds the term that a prepared `block` stands for to every one of `sums`, which hold that
    /// block's row alone. It is called only where [`Sizes::prepared_block`] is not 0.
    fn accumulate_prepared(&self, _block: &[u8], _sums: &mut [Accumulator<'_>]) {}

    /// Adds the same rows of another worker's partial sum, or fails with `sum` unchanged.
    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError>;

    /// Turns whole rows of a complete sum into rows of the answer to the query with this `head`.
    fn finish(&self, head: &[u8], sum: &[u8], answer: &mut [u8]);

    /// The bytes that [`Scanner::derive`] makes of a block of so many, or 0 if it makes none.
    fn derived_bytes(&self, _block_bytes: usize) -> usize {
        0
    }

    /// Fills `derived` from `raw`, which is a whole number of slots. A worker with memory to spare
    /// keeps it, to accumulate faster.
    fn derive(&self, _raw: &[u8], _derived: &mut [u8]) {}
}
