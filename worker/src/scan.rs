//! A tile of work: some rows of some sums, read once for every query that waits for them.

use std::{ops::Range, sync::Arc};

use cbpir_core::{
    plan::Plan,
    schemes::{Accumulator, Column, LoadedQuery},
};

use crate::blocks::Block;

/// A tile takes about this long, which bounds how long another scheme or a cancellation waits.
/// Shorter ones have too few rows for the kernels to reach their speed.
const TILE_SECONDS: f64 = 0.25;

/// Below this, handing a tile to another thread costs more than it gains.
const MIN_TILE_SECONDS: f64 = 0.000_5;

/// The bytes that a round reads its columns from.
#[derive(Clone)]
pub(crate) enum Source {
    /// A block, in the first round.
    Block(Arc<Block>),
    /// What the round before made of a block.
    Folded(Arc<Vec<u8>>),
}

impl Source {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Block(block) => &block.bytes,
            Self::Folded(bytes) => bytes,
        }
    }
}

/// One round's query, ready for the kernel.
pub(crate) struct RoundQuery {
    pub(crate) head: Vec<u8>,
    pub(crate) loaded: Box<LoadedQuery>,
}

/// What a scan makes of its sources.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    /// In an inner round, each run of this many columns is summed and finished as an answer.
    Answers { columns: usize },
    /// In the last round, all the columns make one partial sum.
    PartialSum,
    /// A prepared block has no columns, and makes a term of one row of the last round's sum.
    PreparedTerm,
}

/// What a tile reads, and what it makes of it.
#[derive(Clone)]
pub(crate) struct Scan {
    plan: Arc<Plan>,
    sources: Arc<[Source]>,
    column_bytes: usize,
    output: Output,
    sums: Range<usize>,
    rows: Range<u64>,
}

impl Scan {
    /// The whole of the inner `round` on one block's `source`.
    pub(crate) fn fold(plan: Arc<Plan>, round: usize, source: Source) -> Self {
        let round = plan.rounds()[round];
        let (column_bytes, columns) = (round.column_bytes as usize, round.columns as usize);
        Self {
            sums: 0..source
                .bytes()
                .len()
                .div_ceil(column_bytes)
                .div_ceil(columns),
            sources: Arc::new([source]),
            output: Output::Answers { columns },
            rows: 0..round.rows,
            column_bytes,
            plan,
        }
    }

    /// These `rows` of the last round's sum over `sources`.
    pub(crate) fn sum(plan: Arc<Plan>, sources: Arc<[Source]>, rows: Range<u64>) -> Self {
        let column_bytes = plan.last_round().column_bytes as usize;
        Self {
            plan,
            sources,
            column_bytes,
            output: Output::PartialSum,
            sums: 0..1,
            rows,
        }
    }

    /// The term that a prepared `block` adds to its `row`.
    pub(crate) fn prepared(plan: Arc<Plan>, block: Arc<Block>, row: u64) -> Self {
        Self {
            output: Output::PreparedTerm,
            ..Self::sum(plan, Arc::new([Source::Block(block)]), row..row + 1)
        }
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Cuts the scan into tiles whose outputs, joined in order, are its own. Equal scans are cut
    /// alike, so that their tiles can run together.
    pub(crate) fn tiles(&self, threads: usize) -> Vec<Self> {
        let columns: usize = self
            .sources
            .iter()
            .map(|source| source.bytes().len().div_ceil(self.column_bytes))
            .sum();
        let rows = self.rows.end - self.rows.start;
        let seconds = columns as f64 * rows as f64 * self.plan.costs().accumulate_row;
        let for_threads = (threads as f64).min(seconds / MIN_TILE_SECONDS);
        let wanted = ((seconds / TILE_SECONDS).max(for_threads).ceil() as usize).max(1);
        let wanted = if wanted > threads {
            wanted.next_multiple_of(threads)
        } else {
            wanted
        };

        let sums_each = self.sums.len().div_ceil(wanted);
        let row_tiles = wanted.div_ceil(self.sums.len()) as u64;
        let rows_each = rows
            .div_ceil(row_tiles)
            .next_multiple_of(self.plan.sizes().row_tile as u64);
        let mut tiles = Vec::new();
        for sum in self.sums.clone().step_by(sums_each) {
            for row in self.rows.clone().step_by(rows_each as usize) {
                tiles.push(Self {
                    sums: sum..(sum + sums_each).min(self.sums.end),
                    rows: row..(row + rows_each).min(self.rows.end),
                    ..self.clone()
                });
            }
        }
        tiles
    }

    /// Whether one pass serves both scans.
    pub(crate) fn reads_the_same_as(&self, other: &Self) -> bool {
        let same = |(a, b): (&Source, &Source)| std::ptr::eq(a.bytes(), b.bytes());
        (&self.rows, &self.sums, self.output) == (&other.rows, &other.sums, other.output)
            && self.plan.scheme() == other.plan.scheme()
            && (self.column_bytes, self.sources.len()) == (other.column_bytes, other.sources.len())
            && self.sources.iter().zip(&*other.sources).all(same)
    }

    /// Reads the columns once, and returns the output for each of `queries`.
    pub(crate) fn run(&self, queries: &[&RoundQuery]) -> Vec<Vec<u8>> {
        let (scanner, sizes) = (self.plan.scanner(), self.plan.sizes());
        let kept: Vec<_> = (self.sources.iter())
            .map(|source| match source {
                Source::Block(block) => block.kept.get(self.plan.scheme()),
                Source::Folded(_) => None,
            })
            .collect();
        let per_sum = match self.output {
            Output::Answers { columns } => columns,
            Output::PartialSum | Output::PreparedTerm => usize::MAX,
        };
        let mut columns = (self.sources.iter().zip(&kept))
            .flat_map(|(source, kept)| {
                let derived = kept.as_ref().map(|kept| &kept[..]);
                Column::all_of(source.bytes(), derived, self.column_bytes)
            })
            .skip(self.sums.start * per_sum);
        let rows = (self.rows.end - self.rows.start) as usize;
        let mut next_sums = || {
            let columns: Vec<_> = columns.by_ref().take(per_sum).collect();
            let mut sums: Vec<_> = queries
                .iter()
                .map(|_| vec![0; rows * sizes.sum_row])
                .collect();
            let mut accumulators: Vec<_> = (queries.iter().zip(&mut sums))
                .map(|(query, sum)| Accumulator {
                    query: &*query.loaded,
                    sum,
                })
                .collect();
            match self.output {
                Output::PreparedTerm => {
                    scanner.accumulate_prepared(self.sources[0].bytes(), &mut accumulators)
                }
                _ => scanner.accumulate(&columns, self.rows.clone(), &mut accumulators),
            }
            sums
        };
        if !matches!(self.output, Output::Answers { .. }) {
            return next_sums();
        }
        let answer_bytes = rows * sizes.answer_row;
        let mut outputs: Vec<_> = queries
            .iter()
            .map(|_| vec![0; self.sums.len() * answer_bytes])
            .collect();
        for at in (0..self.sums.len()).map(|sum| sum * answer_bytes) {
            for ((query, sum), output) in queries.iter().zip(next_sums()).zip(&mut outputs) {
                scanner.finish(&query.head, &sum, &mut output[at..at + answer_bytes]);
            }
        }
        outputs
    }
}
