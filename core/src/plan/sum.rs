//! The partial sum of some blocks, computed plainly on one thread.
//!
//! Workers compute the same in tiles and parts. This is what their sums are checked against.

use std::{borrow::Cow, ops::Range};

use super::Plan;
use crate::{
    Round,
    schemes::{Accumulator, Column, LoadedQuery, QueryRun, SchemeError},
    wire::QueryPart,
};

impl Plan {
    /// The last round's sum over `blocks`, each with its number and in ascending order. `queries` has
    /// each round's whole query, of the right size, as a client sends it.
    pub fn sum_of_blocks(
        &self,
        queries: &[QueryPart],
        blocks: &[(u32, &[u8])],
    ) -> Result<Vec<u8>, SchemeError> {
        let numbers: Vec<_> = blocks.iter().map(|&(number, _)| number).collect();
        let (own, prepared) =
            blocks.split_at(numbers.partition_point(|&n| n < self.layout.blocks()));
        let mut folded: Vec<Cow<'_, [u8]>> = own.iter().map(|&(_, bytes)| bytes.into()).collect();
        let last = self.rounds.len() - 1;
        let load = |round| self.load(round, &queries[round], &self.query_columns(round, &numbers));
        for (number, round) in self.rounds[..last].iter().enumerate() {
            let query = load(number)?;
            for block in &mut folded {
                let mut answers = Vec::new();
                for columns in block.chunks((round.columns * round.column_bytes) as usize) {
                    let sum = self.sum(round, &*query, [columns]);
                    let mut answer = vec![0; round.answer_bytes as usize];
                    self.scanner
                        .finish(&queries[number].head, &sum, &mut answer);
                    answers.append(&mut answer);
                }
                *block = answers.into();
            }
        }
        let (query, row_bytes) = (&*load(last)?, self.sizes().sum_row);
        let mut total = self.sum(
            self.last_round(),
            query,
            folded.iter().map(|block| &block[..]),
        );
        for &(number, block) in prepared {
            let row = (number - self.layout.blocks()) as usize;
            let sum = &mut total[row * row_bytes..][..row_bytes];
            self.scanner
                .accumulate_prepared(block, &mut [Accumulator { query, sum }]);
        }
        Ok(total)
    }

    fn load(
        &self,
        round: usize,
        query: &QueryPart,
        columns: &[Range<u64>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        let all = self
            .scanner
            .widen(self.rounds[round].columns, query.columns.clone());
        self.scanner.check_query(&all)?;
        let offset = |column| column as usize * self.sizes().query_column;
        let runs = columns.iter().map(|run| QueryRun {
            first_column: run.start,
            bytes: &all[offset(run.start)..offset(run.end)],
        });
        self.scanner
            .load_query(&query.head, &runs.collect::<Vec<_>>())
    }

    /// Sums the columns that lie one after another in each of `stretches`.
    fn sum<'a>(
        &self,
        round: &Round,
        query: &LoadedQuery,
        stretches: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<u8> {
        let columns = stretches
            .into_iter()
            .flat_map(|bytes| Column::all_of(bytes, None, round.column_bytes as usize));
        let columns: Vec<_> = columns.collect();
        let mut sum = vec![0; round.rows as usize * self.sizes().sum_row];
        let sums = &mut [Accumulator {
            query,
            sum: &mut sum,
        }];
        self.scanner.accumulate(&columns, 0..round.rows, sums);
        sum
    }
}
