//! The scan.

use std::{array, ops::Range};

use super::{
    SIZES, WORD, failure_log2,
    kernel::{self, TILE},
    words,
};
use crate::{
    Aligned, Round, Simd,
    lattice::{check_size, check_sums, check_whole, clip, noise, stretches},
    scheme::{Column, Costs, Job, Prepared, QueryRun, SchemeError, Server, Sizes},
};

/// The most rows in one pass over the columns, so that their sums stay in the cache.
const PASS: usize = 32768;

pub(super) struct SimplePir(pub(super) Simd);

impl SimplePir {
    /// Adds `rows` to the sums, of which the first `skipped` rows are done, `WIDTH` columns a time.
    fn pass<const WIDTH: usize>(
        &self,
        columns: &[Column<'_>],
        rows: Range<usize>,
        skipped: usize,
        jobs: &mut [Job<'_>],
    ) {
        let queries: Vec<&[u32]> = jobs
            .iter()
            .map(|job| job.query.downcast_ref::<Vec<u32>>())
            .map(|query| &query.expect("simplepir prepared the query")[..columns.len()])
            .collect();
        let band = |first: usize| -> [&[u8]; WIDTH] {
            let column = |j| columns.get(first + j).map_or(&[][..], |c: &Column| c.raw);
            array::from_fn(|j| clip(column(j), rows.clone()))
        };
        let mut sums = Aligned::<u32>::zeroed(rows.len().next_multiple_of(TILE) * jobs.len());
        let mut factors = vec![[0; WIDTH]; jobs.len()];
        for first in (0..columns.len()).step_by(WIDTH) {
            for (factors, query) in factors.iter_mut().zip(&queries) {
                *factors = array::from_fn(|j| query.get(first + j).copied().unwrap_or(0));
                kernel::arrange(self.0, factors);
            }
            let (now, next) = (band(first), band(first + WIDTH));
            let sums = bytemuck::cast_slice_mut(&mut sums);
            kernel::multiply(self.0, &now, &next, &factors, sums);
        }

        let places = kernel::places(self.0);
        let tiles = sums.as_chunks::<TILE>().0;
        for (index, job) in jobs.iter_mut().enumerate() {
            let sum = &mut job.sum.as_chunks_mut().0[skipped..][..rows.len()];
            let tiles = tiles.iter().skip(index).step_by(queries.len());
            for (sum, tile) in sum.chunks_mut(TILE).zip(tiles) {
                add(sum, places.iter().map(|&place| tile[place]));
            }
        }
    }
}

impl Server for SimplePir {
    fn sizes(&self) -> Sizes {
        SIZES
    }

    fn costs(&self) -> Costs {
        Costs {
            query_column: 1e-6,
            prepare_column: 3e-10,
            accumulate_row: 6e-11,
            finish_row: 2e-10,
            decode_row: 3e-7,
        }
    }

    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError> {
        if rounds.len() != 1 {
            let message = format!("simplepir takes one round, not {}", rounds.len());
            return Err(SchemeError::Shape(message));
        }
        noise::check("simplepir", rounds, failure_log2(rounds))
    }

    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError> {
        check_whole("a simplepir query", columns, WORD)
    }

    fn prepare(&self, head: &[u8], runs: &[QueryRun<'_>]) -> Result<Box<Prepared>, SchemeError> {
        check_size("the head of a simplepir query", head, 0)?;
        let mut query = Vec::with_capacity(runs.iter().map(|run| run.bytes.len() / WORD).sum());
        for run in runs {
            self.check_query(run.bytes)?;
            query.extend(words(run.bytes));
        }
        Ok(Box::new(query))
    }

    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, jobs: &mut [Job<'_>]) {
        let rows = rows.start as usize..rows.end as usize;
        for pass in stretches(rows.clone(), PASS) {
            let skipped = pass.start - rows.start;
            // A few jobs wait on memory, which serves few streams best. More wait on arithmetic,
            // and more columns at a time load and store their sums less often.
            match jobs.len() {
                0 => {}
                1..4 => self.pass::<8>(columns, pass, skipped, jobs),
                4.. => self.pass::<16>(columns, pass, skipped, jobs),
            }
        }
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&SIZES, sum, other)?;
        add(sum.as_chunks_mut().0, words(other));
        Ok(())
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        answer.copy_from_slice(sum);
    }
}

fn add(sum: &mut [[u8; WORD]], terms: impl Iterator<Item = u32>) {
    for (word, term) in sum.iter_mut().zip(terms) {
        *word = u32::from_le_bytes(*word).wrapping_add(term).to_le_bytes();
    }
}
