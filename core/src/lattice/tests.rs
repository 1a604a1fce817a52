//! What both schemes must do, and the means to test either.

use std::sync::Arc;

use rand::Rng;

use super::{simplepir, xpir};
use crate::{
    SecretRng,
    scheme::{Column, Job, Querier, Query, QueryRun, SchemeError, Server},
};

pub(super) const SEED: [u8; 32] = *b"0123456789abcdefghijklmnopqrstuv";

pub(super) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SecretRng::insecure_from_seed(seed).fill_bytes(&mut bytes);
    bytes
}

pub(super) fn raw_columns(data: &[u8], column_bytes: usize) -> Vec<Column<'_>> {
    let column = |raw| Column { raw, derived: None };
    data.chunks(column_bytes).map(column).collect()
}

/// The first `rows` of the sum over `columns`, which the query numbers from `first`.
pub(super) fn partial_sum(
    server: &dyn Server,
    query: &Query,
    (first, columns): (usize, &[Column<'_>]),
    rows: usize,
) -> Vec<u8> {
    let sizes = server.sizes();
    let run = QueryRun {
        first_column: first as u64,
        bytes: &query.columns[first * sizes.query_column..][..columns.len() * sizes.query_column],
    };
    let query = &*server.prepare(&query.head, &[run]).unwrap();
    let mut sum = vec![0; rows * sizes.sum_row];
    let mut jobs = [Job {
        query,
        sum: &mut sum,
    }];
    server.accumulate(columns, 0..rows as u64, &mut jobs);
    sum
}

/// The whole answer, from two workers that have half of the columns each.
fn answer(server: &dyn Server, query: &Query, data: &[u8], column_bytes: usize) -> Vec<u8> {
    let sizes = server.sizes();
    let rows = sizes.rows_of(&(0..column_bytes as u64)).end as usize;
    let columns = raw_columns(data, column_bytes);
    let (left, right) = columns.split_at(columns.len() / 2);
    let mut sum = partial_sum(server, query, (0, left), rows);
    let other = partial_sum(server, query, (left.len(), right), rows);
    server.merge(&mut sum, &other).unwrap();
    let mut answer = vec![0; rows * sizes.answer_row];
    server.finish(&query.head, &sum, &mut answer);
    answer
}

fn schemes(data: &[u8], column_bytes: usize) -> [(Arc<dyn Server>, Box<dyn Querier>); 2] {
    let mut hint = simplepir::HintBuilder::new(SEED, column_bytes as u64);
    hint.add(0, data);
    let hint = Arc::new(hint.finish());
    [
        (xpir::server(), xpir::querier()),
        (simplepir::server(), simplepir::querier(SEED, hint)),
    ]
}

#[test]
fn any_bytes_of_any_column_come_back_and_missing_ones_are_zero() {
    const COLUMN: usize = 4096 + 301;
    let rng = &mut SecretRng::insecure_from_seed(1);
    let len = 18 * COLUMN + 77;
    let extremes = [[0, 0], [0xFF, 0xFF], [0x80, 0x80], [0, 0x80], [0xFF, 0x7F]];
    let extremes = extremes.map(|pair| pair.repeat(COLUMN));
    for data in extremes.into_iter().chain([random_bytes(2, len)]) {
        let mut padded = data.clone();
        padded.resize(20 * COLUMN, 0);
        for (server, querier) in schemes(&data, COLUMN) {
            for (wanted, bytes) in [(0, 0..COLUMN), (1, 4095..4098), (18, 1..99), (19, 5..5)] {
                let (query, secret) = querier.query(20, wanted as u64, rng);
                server.check_query(&query.columns).unwrap();
                let answer = answer(&*server, &query, &data, COLUMN);
                let range = bytes.start as u64..bytes.end as u64;
                let (rows, size) = (server.sizes().rows_of(&range), server.sizes().answer_row);
                let rows = &answer[rows.start as usize * size..rows.end as usize * size];
                let plain = secret.decode(rows, range).unwrap();
                assert!(plain == padded[wanted * COLUMN..][bytes]);
            }
        }
    }
}

#[test]
fn an_xpir_answer_is_a_column_of_the_next_round() {
    let rng = &mut SecretRng::insecure_from_seed(3);
    let (server, querier) = (xpir::server(), xpir::querier());
    let data = random_bytes(4, 15 * 4096);
    let (first, first_secret) = querier.query(3, 2, rng);
    let (second, second_secret) = querier.query(5, 1, rng);
    let fold = |data| answer(&*server, &first, data, 4096);
    let folded: Vec<_> = data.chunks(3 * 4096).flat_map(fold).collect();
    let last = answer(&*server, &second, &folded, 11264);
    let inner = second_secret.decode(&last, 0..11264).unwrap();
    assert!(first_secret.decode(&inner, 0..4096).unwrap() == data[5 * 4096..6 * 4096]);
}

#[test]
fn wrong_sizes_are_errors_and_leave_the_sum_alone() {
    fn assert_malformed<T>(result: Result<T, SchemeError>) {
        assert!(matches!(result, Err(SchemeError::Malformed(_))));
    }
    let rng = &mut SecretRng::insecure_from_seed(5);
    for (server, querier) in schemes(&[1; 64], 64) {
        let sizes = server.sizes();
        let query = querier.query(2, 0, rng).0;
        let run = |bytes| QueryRun {
            first_column: u64::MAX,
            bytes,
        };
        assert!(server.prepare(&query.head, &[run(&query.columns)]).is_ok());
        assert_malformed(server.prepare(&[0; 31], &[run(&query.columns)]));
        assert_malformed(server.prepare(&query.head, &[run(&query.columns[1..])]));
        assert_malformed(server.check_query(&query.columns[1..]));

        let mut sum = vec![0; sizes.sum_row];
        assert_malformed(server.merge(&mut sum, &vec![1; 2 * sizes.sum_row]));
        assert_malformed(server.merge(&mut sum[..3], &[1; 3]));
        assert!(sum.iter().all(|&byte| byte == 0));

        let row = vec![0; sizes.answer_row];
        for (rows, start, end) in [(&row[1..], 0, 1), (&row, 1, 0), (&row, 0, u64::MAX)] {
            assert_malformed(querier.query(1, 0, rng).1.decode(rows, start..end));
        }
    }
}

/// Checks the mean and variance of independent `draws`, each to four standard errors.
pub(super) fn assert_noise(draws: &[f64], variance: f64) {
    let count = draws.len() as f64;
    let mean = draws.iter().sum::<f64>() / count;
    let ratio = draws.iter().map(|x| x * x).sum::<f64>() / count / variance;
    assert!(mean.abs() < 4.0 * (variance / count).sqrt(), "mean {mean}");
    assert!(
        (ratio - 1.0).abs() < 4.0 * (2.0 / count).sqrt(),
        "variance ratio {ratio}"
    );
}
