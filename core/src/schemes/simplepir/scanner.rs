//! The scan.

use std::ops::Range;

use super::{SIZES, failure_log2};
use crate::{
    Round, Simd,
    math::{
        byte_scan::{self, WORD, WordSum, words},
        noise,
    },
    schemes::{
        Accumulator, Column, Costs, LoadedQuery, QueryRun, Scanner, SchemeError, Sizes,
        checks::{check_size, check_sums, check_whole},
    },
};

pub(super) struct WordScanner(pub(super) Simd);

impl Scanner for WordScanner {
    fn sizes(&self) -> Sizes {
        SIZES
    }

    fn costs(&self) -> Costs {
        Costs {
            query_head: 0.0,
            accumulate_prepared: 0.0,
            query_column: 1e-6,
            load_column: 3e-10,
            accumulate_row: 5e-11,
            finish_row: 2e-10,
            decode_row: 3e-7,
            pace: byte_scan::PACE,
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

    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        check_size("the head of a simplepir query", head, 0)?;
        Ok(Box::new(byte_scan::load("a simplepir query", runs)?))
    }

    fn accumulate(&self, columns: &[Column<'_>], rows: Range<u64>, sums: &mut [Accumulator<'_>]) {
        crate::schemes::leave_out_of_wasm();
        let sums = sums.iter_mut().map(|one| WordSum {
            query: (one.query.downcast_ref::<Vec<u32>>()).expect("this scheme loaded the query"),
            sum: one.sum,
        });
        let rows = rows.start as usize..rows.end as usize;
        let columns: Vec<_> = columns.iter().map(|column| column.raw).collect();
        byte_scan::accumulate(self.0, &columns, rows, &mut sums.collect::<Vec<_>>());
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&SIZES, sum, other)?;
        byte_scan::add(sum, words(other));
        Ok(())
    }

    fn finish(&self, _head: &[u8], sum: &[u8], answer: &mut [u8]) {
        answer.copy_from_slice(sum);
    }
}
