//! What the tests share: tables of a single row whose columns need no memory of their own.

mod attacks;
mod noise;
mod retrieval;
mod simd_formulas;

use bytes::Bytes;

use super::{
    kernel::Kernel,
    noise::query_bits,
    querier::{Key, encrypt_columns, encrypt_keys},
    scanner::PackingScanner,
    *,
};
use crate::{
    Round, SecretRng,
    format::Blob,
    math::{
        ranges::stretches,
        ring_secret::{RingSecret, add_noise},
    },
    schemes::{
        Accumulator, Column, Query, QueryRun, Stopped, Workbench, memory::MemoryBench, tests::SEED,
    },
};

fn scanner() -> PackingScanner {
    PackingScanner(Simd::current())
}

fn round(columns: u64, rows: u64) -> Round {
    Round {
        columns,
        column_bytes: rows * N as u64,
        rows,
        answer_bytes: rows * SIZES.answer_row as u64,
        column_slots: 1,
    }
}

/// A table that is made up from its columns as it is read.
struct Columns<'a>(&'a [&'a [u8]], MemoryBench<'a>);

impl Workbench for Columns<'_> {
    fn read_table(&mut self, _unit: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped> {
        // Like blocks that end anywhere in a piece.
        stretches(0..self.0.len(), 1500).for_each(|block| visit(&self.0[block].concat()));
        Ok(())
    }

    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped> {
        self.1.store(bytes)
    }
}

/// Columns of one row, prepared from [`SEED`].
struct Row<'a> {
    columns: &'a [&'a [u8]],
    block: Bytes,
    mask: Bytes,
}

impl<'a> Row<'a> {
    fn prepare(kernel: Kernel, columns: &'a [&'a [u8]]) -> Self {
        let mut bench = Columns(columns, MemoryBench::new(&[]));
        let round = round(columns.len() as u64, 1);
        let products = prepare::Rows::of(&round).attempt(kernel, SEED, &mut bench);
        let products = products.unwrap().expect("the seed passes its checks");
        Self {
            columns,
            block: bench.1.get(&products.blocks[0]),
            mask: bench.1.get(&products.download),
        }
    }

    /// Asks for `wanted` as a query of so many `columns` would, but makes only the `Q_j` that
    /// meet data.
    fn query(&self, columns: u64, wanted: usize, rng: &mut SecretRng) -> (Query, Key) {
        let (public, secret) = (Public::new(&SEED), RingSecret::draw(rng));
        let (bits, count) = (query_bits(columns), self.columns.len() as u64);
        let query = Query {
            head: encrypt_keys(&public, &secret, |key| add_noise(key, rng)),
            columns: encrypt_columns(&public, &secret, bits, count, wanted as u64, rng),
        };
        let masks = self.mask.clone();
        (query, Key { secret, masks })
    }

    fn sum(&self, columns: u64, query: &Query) -> Vec<u8> {
        let scanner = scanner();
        let run = QueryRun {
            first_column: 0,
            bytes: &scanner.widen(columns, query.columns.clone().into()),
        };
        let query = &*scanner.load_query(&query.head, &[run]).unwrap();
        let columns = self.columns.iter().map(|raw| Column { raw, derived: None });
        let mut total = vec![0; SIZES.sum_row];
        let sum = &mut total;
        let sums = &mut [Accumulator { query, sum }];
        scanner.accumulate(&columns.collect::<Vec<_>>(), 0..1, sums);
        scanner.accumulate_prepared(&self.block, sums);
        total
    }
}

fn decode(sum: &[u8], key: Key) -> Vec<u8> {
    let mut answer = vec![0; SIZES.answer_row];
    scanner().finish(&[], sum, &mut answer);
    crate::schemes::Secret::decode(Box::new(key), &answer, 0..N as u64).unwrap()
}

/// `word` in units of Δ, nearest to zero.
fn in_deltas(word: u32) -> f64 {
    f64::from(word as i32) / f64::from(1 << 24)
}

/// Checks that the root mean square of `draws` is within 5% of the model's.
fn assert_agrees(what: &str, draws: &[f64], variance: f64) {
    let measured = draws.iter().map(|x| x * x).sum::<f64>() / draws.len() as f64;
    let [measured, model] = [measured, variance].map(f64::sqrt);
    println!("{what}: σ is {measured:.5}, and {model:.5} in the model");
    assert!((measured / model - 1.0).abs() < 0.05, "{what}");
}
