//! What every private scheme must do, and the means to test any of them.

use rand::Rng;

use crate::{
    Layout, SchemeSpec, SecretRng, Shape,
    audit::Verdict,
    plan::Plan,
    schemes::{Accumulator, Column, InMemory, Query, QueryRun, Scanner, SchemeError, Setup, xpir},
};

pub(super) const SEED: [u8; 32] = *b"0123456789abcdefghijklmnopqrstuv";

pub(super) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SecretRng::insecure_from_seed(seed).fill_bytes(&mut bytes);
    bytes
}

pub(super) fn raw_columns(data: &[u8], column_bytes: usize) -> Vec<Column<'_>> {
    Column::all_of(data, None, column_bytes).collect()
}

/// The first `rows` of the sum over `columns`, which the query numbers from `first`.
pub(super) fn partial_sum(
    scanner: &dyn Scanner,
    query: &Query,
    (first, columns): (usize, &[Column<'_>]),
    rows: usize,
) -> Vec<u8> {
    let sizes = scanner.sizes();
    let run = QueryRun {
        first_column: first as u64,
        bytes: &query.columns[first * sizes.query_column..][..columns.len() * sizes.query_column],
    };
    let query = &*scanner.load_query(&query.head, &[run]).unwrap();
    let mut sum = vec![0; rows * sizes.sum_row];
    let mut jobs = [Accumulator {
        query,
        sum: &mut sum,
    }];
    scanner.accumulate(columns, 0..rows as u64, &mut jobs);
    sum
}

/// The whole answer, from two workers that have half of the columns each.
fn answer(scanner: &dyn Scanner, query: &Query, data: &[u8], column_bytes: usize) -> Vec<u8> {
    let sizes = scanner.sizes();
    let rows = sizes.rows_of(&(0..column_bytes as u64)).end as usize;
    let columns = raw_columns(data, column_bytes);
    let (left, right) = columns.split_at(columns.len() / 2);
    let mut sum = partial_sum(scanner, query, (0, left), rows);
    let other = partial_sum(scanner, query, (left.len(), right), rows);
    scanner.merge(&mut sum, &other).unwrap();
    let mut answer = vec![0; rows * sizes.answer_row];
    scanner.finish(&query.head, &sum, &mut answer);
    answer
}

/// The plan of one round for `slots` of 4096 bytes, two to a block.
pub(super) fn plan(scheme: SchemeSpec, slots: u64, group: u64) -> Plan {
    let layout = Layout::new(slots, 4096, 2).unwrap();
    Plan::new(layout, scheme, Shape::covering(&layout, group, &[])).unwrap()
}

#[test]
fn any_bytes_of_any_column_come_back_and_missing_ones_are_zero() {
    const COLUMN: usize = 2 * 4096;
    let rng = &mut SecretRng::insecure_from_seed(1);
    let extremes = [[0, 0], [0xFF, 0xFF], [0x80, 0x80], [0, 0x80], [0xFF, 0x7F]];
    let mut data = extremes.map(|pair| pair.repeat(COLUMN / 2)).concat();
    data.extend(random_bytes(2, 13 * COLUMN + COLUMN / 2));
    let padded = [&data[..], &[0; COLUMN / 2]].concat();
    let parts = [(5, 4095..4098), (6, 2047..2049), (7, 2048..4096), (8, 5..5)];
    let cases = [0, 1, 2, 3, 4, 18].map(|wanted| (wanted, 0..COLUMN));
    for scheme in SchemeSpec::private() {
        let table = InMemory::new(plan(scheme, 37, 2), &data).unwrap();
        let (querier, sizes) = (table.querier().unwrap(), table.plan().sizes());
        let blocks = [(0..table.plan().blocks()).collect()];
        for (wanted, bytes) in cases.iter().chain(&parts).cloned() {
            let (query, secret) = querier.query(19, wanted as u64, rng);
            let answer = table.answer(&query, &blocks).unwrap();
            let range = bytes.start as u64..bytes.end as u64;
            let (rows, size) = (sizes.rows_of(&range), sizes.answer_row);
            let rows = &answer[rows.start as usize * size..rows.end as usize * size];
            let plain = secret.decode(rows, range).unwrap();
            assert!(plain == padded[wanted * COLUMN..][bytes], "{scheme}");
        }
    }
}

#[test]
fn an_xpir_answer_is_a_column_of_the_next_round() {
    let rng = &mut SecretRng::insecure_from_seed(3);
    let (scanner, querier) = (xpir::scanner(), xpir::querier());
    let data = random_bytes(4, 15 * 4096);
    let (first, first_secret) = querier.query(3, 2, rng);
    let (second, second_secret) = querier.query(5, 1, rng);
    let fold = |data| answer(&*scanner, &first, data, 4096);
    let folded: Vec<_> = data.chunks(3 * 4096).flat_map(fold).collect();
    let last = answer(&*scanner, &second, &folded, 11264);
    let inner = second_secret.decode(&last, 0..11264).unwrap();
    assert!(first_secret.decode(&inner, 0..4096).unwrap() == data[5 * 4096..6 * 4096]);
}

#[test]
fn wrong_sizes_are_errors_and_leave_the_sum_alone() {
    fn assert_malformed<T>(result: Result<T, SchemeError>) {
        assert!(matches!(result, Err(SchemeError::Malformed(_))));
    }
    let rng = &mut SecretRng::insecure_from_seed(5);
    for spec in SchemeSpec::private() {
        let (scheme, plan) = (spec.scheme(), plan(spec, 2, 1));
        let (scanner, sizes) = (plan.scanner(), plan.sizes());
        let querier = |download_bytes| {
            let download = vec![0; download_bytes as usize].into();
            let seed = SEED;
            scheme.querier(Some(Setup { seed, download })).unwrap()
        };
        let row = vec![0; sizes.answer_row];
        let download = (scheme.preparer()).map(|one| one.download_bytes(plan.last_round()));
        if download.is_some() {
            assert!(scheme.querier(None).is_err());
            for bytes in [0, 100] {
                assert_malformed(querier(bytes).query(2, 0, rng).1.decode(&row, 0..1));
            }
        }
        let querier = querier(download.unwrap_or(0));
        assert!(querier.query(2, 0, rng).1.decode(&row, 0..1).is_ok());

        let Query { head, columns } = querier.query(2, 0, rng).0;
        let columns = scanner.widen(2, columns.into());
        let run = |bytes| QueryRun {
            first_column: u64::MAX,
            bytes,
        };
        assert!(scanner.load_query(&head, &[run(&columns)]).is_ok());
        assert_malformed(scanner.load_query(&[0; 31], &[run(&columns)]));
        assert_malformed(scanner.load_query(&head, &[run(&columns[1..])]));
        assert_malformed(scanner.check_query(&columns[1..]));

        let mut sum = vec![0; sizes.sum_row];
        assert_malformed(scanner.merge(&mut sum, &vec![1; 2 * sizes.sum_row]));
        assert_malformed(scanner.merge(&mut sum[..3], &[1; 3]));
        assert!(sum.iter().all(|&byte| byte == 0));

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

pub(super) fn verdicts(report: Vec<(&str, Verdict)>) -> Vec<Verdict> {
    report.into_iter().map(|(_, verdict)| verdict).collect()
}

#[derive(Clone, Copy)]
/// A mistake that leaves a lattice scheme working, and not private.
pub(super) enum Fault {
    NoNoise,
    SharedA,
}

impl Fault {
    /// The column whose a_j is used for `column`, and the noise that is added.
    pub(super) fn apply(self, column: u64) -> (u64, u64) {
        match self {
            Self::NoNoise => (column, 0),
            Self::SharedA => (0, column * 7 % 19),
        }
    }
}
