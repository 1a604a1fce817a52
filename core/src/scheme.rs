//! What every scheme is: a way to compute `answer = Σ_j X^j · Q_j` over the columns `X^j`.
//!
//! Worker and coordinator see only the [`Server`] half, as sizes and byte strings. The client
//! sees the [`Querier`] half and the [`Secret`] that it returns.

use std::{any::Any, ops::Range};

use crate::{Round, SecretRng};

/// The sizes that a scheme gives to queries and answers, in bytes unless named otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sizes {
    /// The bits of a column that make one row.
    pub row_bits: u64,
    /// The part of a round's query that all columns share, such as a seed.
    pub head: usize,
    /// One `Q_j` on the wire.
    pub query_column: usize,
    /// The memory that one `Q_j` takes after [`Server::prepare`].
    pub prepared_column: usize,
    /// One row of a partial sum.
    pub sum_row: usize,
    /// One row of an answer.
    pub answer_row: usize,
    /// [`Server::accumulate`] runs at full speed on multiples of this many rows.
    pub row_tile: usize,
    /// The most jobs that gain by sharing one call of [`Server::accumulate`].
    pub shared_jobs: usize,
    /// The bytes that [`Server::derive`] makes of each byte of a block, or 0 if it makes none.
    pub derived_ratio: usize,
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
#[non_exhaustive]
pub struct Costs {
    /// The client makes one `Q_j`.
    pub query_column: f64,
    /// A worker prepares one `Q_j`.
    pub prepare_column: f64,
    /// A worker accumulates one row of one column.
    pub accumulate_row: f64,
    /// One row of a sum is finished.
    pub finish_row: f64,
    /// The client decodes one row.
    pub decode_row: f64,
}

/// Parameters, a shape, a query or an answer that a scheme cannot use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SchemeError {
    /// The parameters make no sense.
    #[error("{0}")]
    Parameters(String),
    /// The scheme cannot run this shape, or could not decode its answer reliably.
    #[error("{0}")]
    Shape(String),
    /// A query, a sum or an answer has the wrong size or holds a value out of range.
    #[error("{0}")]
    Malformed(String),
}

/// One column `X^j`.
#[derive(Clone, Copy, Debug)]
pub struct Column<'a> {
    /// The column's bytes, at any alignment. Those past the end count as zero.
    pub raw: &'a [u8],
    /// The matching stretch of what [`Server::derive`] made of the column's block, if it is kept.
    pub derived: Option<&'a [u8]>,
}

/// A run of consecutive `Q_j` as they came over the wire.
#[derive(Clone, Copy, Debug)]
pub struct QueryRun<'a> {
    /// The `j` of the first.
    pub first_column: u64,
    /// A whole number of [`Sizes::query_column`].
    pub bytes: &'a [u8],
}

/// Some `Q_j` in the form that one scheme's kernel reads.
pub type Prepared = dyn Any + Send + Sync;

/// One query's share of a scan.
pub struct Job<'a> {
    /// What [`Server::prepare`] returned.
    pub query: &'a Prepared,
    /// The rows to add to, [`Sizes::sum_row`] bytes each, at any alignment. An empty sum is all
    /// zero bytes.
    pub sum: &'a mut [u8],
}

/// The half of a scheme that runs on the cluster. Each call stays on the calling thread.
pub trait Server: Send + Sync {
    /// The sizes of queries and answers.
    fn sizes(&self) -> Sizes;

    /// The time that each step takes.
    fn costs(&self) -> Costs;

    /// Fails if the scheme cannot run these rounds, or might decode them wrongly.
    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError>;

    /// Fails unless `columns` is a whole number of well-formed `Q_j`.
    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError>;

    /// Checks the `Q_j` of `runs` and readies them, in order, for [`Server::accumulate`].
    fn prepare(&self, head: &[u8], runs: &[QueryRun<'_>]) -> Result<Box<Prepared>, SchemeError>;

    /// Adds `rows` of `Σ_j columns[j] · Q_j` to the sum of every job, in one pass over the columns.
    ///
    /// `columns[j]` goes with the j-th prepared `Q_j`. There may be fewer columns than `Q_j`.
    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, jobs: &mut [Job<'_>]);

    /// Adds the same rows of another worker's partial sum, or fails with `sum` unchanged.
    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError>;

    /// Turns whole rows of a complete sum into rows of the answer to the query with this `head`.
    fn finish(&self, head: &[u8], sum: &[u8], answer: &mut [u8]);

    /// Fills `derived` with [`Sizes::derived_ratio`] bytes for each of `raw`, which is a whole
    /// number of slots. A worker with memory to spare keeps them, to accumulate faster.
    fn derive(&self, _raw: &[u8], _derived: &mut [u8]) {}
}

/// One round's query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    /// What all columns share: [`Sizes::head`] bytes.
    pub head: Vec<u8>,
    /// Every `Q_j` in order: [`Sizes::query_column`] bytes each.
    pub columns: Vec<u8>,
}

/// The half of a scheme that runs on the client. It spreads its work over rayon's pool.
pub trait Querier: Send + Sync {
    /// Asks for column `wanted` of `columns`. The secret decodes this query's answer and no other.
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>);
}

/// The key to one answer. It is used once, wiped on drop, and cannot be printed.
pub trait Secret: Send {
    /// Recovers `bytes` of the wanted column from the rows of the answer that
    /// [`Sizes::rows_of`] names for them.
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError>;
}
