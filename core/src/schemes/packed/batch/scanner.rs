//! One scan of each bucket, which all passes of its partition share.

use std::ops::Range;

use bytes::Bytes;

use super::{Batch, PARTITIONS, deal::Deal, load, query_bits};
use crate::{
    Round, Simd,
    math::{
        byte_scan::{self, WORD, WordSum, words},
        noise,
        ranges::clip,
        ring::N,
    },
    schemes::{
        Accumulator, Column, Costs, LoadedQuery, Pace, QueryRun, Scanner, SchemeError, Sizes,
        checks::{check_size, check_sums, check_whole},
        packed::{SIZES, noise::Norms, read_columns, scanner::PackingScanner},
    },
};

pub(super) struct BatchScanner {
    batch: Batch,
    simd: Simd,
    packed: PackingScanner,
}

struct Loaded {
    /// The keys of each pass, as `packed` loads them.
    heads: Vec<Box<LoadedQuery>>,
    /// For each pass and each bucket, a word for each line.
    strands: Vec<Vec<u32>>,
    /// For each partition and each bucket, the place of its slot in each line.
    places: Vec<Vec<u8>>,
}

fn loaded(query: &LoadedQuery) -> &Loaded {
    query.downcast_ref().expect("this scheme loaded the query")
}

impl BatchScanner {
    pub(super) fn new(batch: Batch, simd: Simd) -> Self {
        let packed = PackingScanner(simd);
        Self {
            batch,
            simd,
            packed,
        }
    }

    /// Each partition's part of one `row` of a sum, with the number of its first pass.
    fn halves<'a>(
        &self,
        row: &'a mut [u8],
    ) -> impl Iterator<Item = (usize, &'a mut [u8])> + use<'a> {
        let passes = self.batch.passes as usize;
        let halves = row.chunks_mut(passes * SIZES.sum_row);
        (0..).step_by(passes).zip(halves)
    }
}

impl Scanner for BatchScanner {
    fn sizes(&self) -> Sizes {
        self.batch.sizes()
    }

    fn costs(&self) -> Costs {
        let (one, passes) = (self.packed.costs(), self.batch.all_passes() as f64);
        let strands = self.batch.strands() as f64;
        Costs {
            // A strand's last piece is half unused, on average.
            query_head: passes * one.query_head + strands * one.query_column * N as f64 / 2.0,
            query_column: strands * one.query_column,
            load_column: strands * 10.0 * one.load_column,
            // Each partition reads short runs of memory, and each pass then costs only its arithmetic.
            accumulate_row: (2.0 * PARTITIONS as f64 + 0.5 * passes) * one.accumulate_row,
            accumulate_prepared: (PARTITIONS as f64 + 0.3 * passes) * one.accumulate_prepared,
            finish_row: passes * one.finish_row,
            // This scan waits on arithmetic.
            pace: Pace {
                avx512: 0.8,
                portable: 1.5 * one.pace.portable,
            },
            ..one
        }
    }

    fn check_rounds(&self, rounds: &[Round]) -> Result<(), SchemeError> {
        let (buckets, slot_size) = (self.batch.buckets, self.batch.slot_size);
        match rounds {
            [round]
                if (round.column_slots, round.column_bytes) == (buckets, buckets * slot_size) =>
            {
                noise::check(
                    "batch",
                    rounds,
                    load(round).failure_log2(&Norms::expected()),
                )
            }
            _ => Err(SchemeError::Shape(format!(
                "this batch takes one round, over groups of {buckets} slots of {slot_size} bytes"
            ))),
        }
    }

    fn wire_bits(&self, lines: u64) -> u64 {
        (self.batch.strands() * query_bits(lines)) as u64
    }

    fn widen(&self, lines: u64, wire: Bytes) -> Bytes {
        let words = read_columns(query_bits(lines), &wire);
        Bytes::copy_from_slice(bytemuck::cast_slice(&words))
    }

    fn check_head(&self, head: &[u8]) -> Result<(), SchemeError> {
        let mut heads = head.chunks(SIZES.head);
        heads.try_for_each(|head| self.packed.check_head(head))
    }

    fn check_query(&self, columns: &[u8]) -> Result<(), SchemeError> {
        check_whole("a batch's query", columns, self.sizes().query_column)
    }

    fn load_query(
        &self,
        head: &[u8],
        runs: &[QueryRun<'_>],
    ) -> Result<Box<LoadedQuery>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        /// So many lines are turned at a time, so that both sides of that stay in the cache.
        const TURNED: usize = 16;
        let (sizes, buckets) = (self.sizes(), self.batch.buckets as usize);
        check_size("the head of a batch's query", head, sizes.head as u64)?;
        let heads = head.chunks(SIZES.head);
        let heads = heads.map(|head| self.packed.load_query(head, &[]));
        let lines = runs.iter().map(|run| run.bytes.len()).sum::<usize>() / sizes.query_column;
        let mut query = Loaded {
            heads: heads.collect::<Result<_, _>>()?,
            strands: Vec::from_iter((0..self.batch.strands()).map(|_| Vec::with_capacity(lines))),
            places: Vec::from_iter((0..PARTITIONS * buckets).map(|_| Vec::with_capacity(lines))),
        };
        let deal = Deal::new(self.batch.buckets);
        for run in runs {
            self.check_query(run.bytes)?;
            for lines in run.bytes.chunks(TURNED * sizes.query_column) {
                for (number, strand) in query.strands.iter_mut().enumerate() {
                    let own = lines.as_chunks::<WORD>().0[number..].iter();
                    let own = own.step_by(self.batch.strands());
                    strand.extend(own.map(|&word| u32::from_le_bytes(word)));
                }
            }
            for within in 0..(run.bytes.len() / sizes.query_column) as u64 {
                let hands = deal.of_line(run.first_column.wrapping_add(within));
                let places = hands.iter().flat_map(|hand| &hand[..buckets]);
                for (places, &place) in query.places.iter_mut().zip(places) {
                    places.push(place);
                }
            }
        }
        Ok(Box::new(query))
    }

    fn accumulate(&self, lines: &[Column<'_>], rows: Range<u64>, sums: &mut [Accumulator<'_>]) {
        crate::schemes::leave_out_of_wasm();
        let (buckets, slot_rows) = (self.batch.buckets as usize, self.batch.rows_of_a_slot());
        for Accumulator { query, sum } in sums {
            let query = loaded(*query);
            for (row, sum) in (rows.start as usize..).zip(sum.chunks_mut(self.sizes().sum_row)) {
                let (bucket, within) = (row / slot_rows, row % slot_rows);
                for (partition, (first_pass, sum)) in self.halves(sum).enumerate() {
                    let places = &query.places[partition * buckets + bucket];
                    let columns = lines.iter().zip(places).map(|(line, &place)| {
                        let start = (usize::from(place) * slot_rows + within) * N;
                        clip(line.raw, start..start + N)
                    });
                    let passes = (first_pass..).zip(sum.chunks_mut(SIZES.sum_row));
                    let passes = passes.map(|(pass, sum)| WordSum {
                        query: &query.strands[pass * buckets + bucket],
                        sum,
                    });
                    let (columns, mut passes) = (Vec::from_iter(columns), Vec::from_iter(passes));
                    byte_scan::accumulate(self.simd, &columns, 0..N, &mut passes);
                }
            }
        }
    }

    fn accumulate_prepared(&self, block: &[u8], sums: &mut [Accumulator<'_>]) {
        for Accumulator { query, sum } in sums {
            let blocks = block.chunks(SIZES.prepared_block);
            for ((first_pass, sum), block) in self.halves(sum).zip(blocks) {
                let heads = loaded(*query).heads[first_pass..].iter();
                let passes = heads.zip(sum.chunks_mut(SIZES.sum_row));
                let passes = passes.map(|(head, sum)| Accumulator {
                    query: &**head,
                    sum,
                });
                self.packed
                    .accumulate_prepared(block, &mut Vec::from_iter(passes));
            }
        }
    }

    fn merge(&self, sum: &mut [u8], other: &[u8]) -> Result<(), SchemeError> {
        check_sums(&self.sizes(), sum, other)?;
        byte_scan::add(sum, words(other));
        Ok(())
    }

    fn finish(&self, head: &[u8], sum: &[u8], answer: &mut [u8]) {
        self.packed.finish(head, sum, answer);
    }
}
