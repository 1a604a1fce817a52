//! Every level against plain arithmetic modulo q.

use std::array;

use bytemuck::{cast, cast_ref};

use super::*;
use crate::{
    math::ring::Polys,
    schemes::{
        Accumulator, Column, QueryRun, Scanner,
        tests::{SEED, random_bytes, raw_columns},
        xpir::{SIZES, public_polys, scanner::RingScanner},
    },
};

/// A value of a data transform, in the form of this level and as large as it may be there.
fn encode(simd: Simd, x: u64) -> u64 {
    match simd.level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => avx2::centre(x).to_bits(),
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => (x + 3 * Q) | 0xFFF << 52,
        _ => x,
    }
}

/// The residue that a value of a data transform stands for.
fn decode(simd: Simd, x: u64) -> u64 {
    match simd.level() {
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => {
            assert!(f64::from_bits(x).abs() <= (Q / 2 + 1) as f64);
            ring::lift(f64::from_bits(x) as i64)
        }
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => (x & ((1 << 52) - 1)) % Q,
        _ => x,
    }
}

/// The library's transform of a row.
fn reference(raw: &[u8]) -> Poly {
    let byte = |i: usize| raw.get(i).copied().unwrap_or(0);
    let coefficient = |i| i64::from(i16::from_le_bytes([byte(2 * i), byte(2 * i + 1)]));
    let mut poly = array::from_fn(|i| coefficient(i).rem_euclid(Q as i64) as u64);
    PLAN.fwd(&mut poly);
    poly
}

#[test]
fn transforms_equal_the_librarys() {
    let extremes = [[0, 0], [0, 0x80], [0xFF, 0x7F], [0xFF, 0xFF]].map(|pair| pair.repeat(N));
    let short = [0, 1, 2, 4095].map(|len| random_bytes(1, len));
    let random = (0..100).map(|seed| random_bytes(seed, ROW_BYTES));
    for raw in extremes.into_iter().chain(short).chain(random) {
        let expected = reference(&raw);
        for simd in Simd::available() {
            let mut poly = [1; N];
            transform(simd, &raw, &mut poly);
            assert!(poly.map(|x| decode(simd, x)) == expected, "{simd}");
        }
    }
}

#[test]
fn sums_of_extreme_products_are_exact() {
    // The last is the largest factor in Montgomery's form: −1/2⁵².
    let edges = [0, 1, Q / 2, Q / 2 + 1, Q / 2 - 1, Q - 1, Q - reduce(1)];
    let edge = |i: usize, digit| edges[i / edges.len().pow(digit) % edges.len()];
    let [x, y, start]: [Poly; 3] = [0, 1, 2].map(|digit| array::from_fn(|i| edge(i, digit)));
    for simd in Simd::available() {
        let (column, mut factors): (Transform, _) = (cast(x.map(|x| encode(simd, x))), y);
        PLAN.inv(&mut factors);
        PLAN.normalize(&mut factors);
        transform_factor(simd, &mut factors);
        let lines = cast_ref::<_, Transform>(&factors).iter();
        let band: Vec<_> = lines.flat_map(|&line| [[line; 2]; WIDTH]).collect();
        let sum_of = |columns: usize, add: &dyn Fn(&mut [[Transform; 2]])| {
            let mut sums: [[Transform; 2]; STREAMED_ROWS] = [[cast(start); 2]; _];
            open(simd, sums.as_flattened_mut().as_flattened_mut());
            add(&mut sums);
            close(simd, sums.as_flattened_mut().as_flattened_mut());
            let product = |i: usize| ring::mul(ring::mul(x[i], y[i]), columns as u64);
            let expected: Poly = array::from_fn(|i| (start[i] + product(i)) % Q);
            let is_right = |sum: &Transform| sum == cast_ref::<_, Transform>(&expected);
            assert!(sums.as_flattened().iter().all(is_right), "{simd} {columns}");
        };
        let widths = (1..=WIDTH).map(|width| (width, 1));
        for (width, times) in widths.chain([(WIDTH, OPEN_COLUMNS / WIDTH)]) {
            let data = vec![&column; width * STREAMED_ROWS];
            sum_of(width * times, &|sums| {
                (0..times).for_each(|_| multiply(simd, &data, &band, sums));
            });
        }
        if !has_stacks(simd) {
            continue;
        }
        for width in [1, WIDTH, WIDTH + 1, 4 * WIDTH] {
            sum_of(width, &|sums| {
                for (line, factors) in band.chunks(WIDTH).enumerate() {
                    let stacks = vec![[column[line]; STACK]; width];
                    let mut totals: Vec<_> = sums.iter().map(|[a, b]| [a[line], b[line]]).collect();
                    multiply_stacks(simd, &stacks, [&[factors; 4]; 2], &mut totals);
                    for ([a, b], totals) in sums.iter_mut().zip(totals) {
                        [a[line], b[line]] = totals;
                    }
                }
            });
        }
    }
}

/// `rows` of the sum, one product at a time, for the query whose b_j are the a_j of `other`.
fn reference_sum(columns: &[&[u8]], other: &Polys, rows: std::ops::Range<usize>) -> Vec<u64> {
    let mut sum = vec![0; rows.len() * 2 * N];
    for (j, raw) in columns.iter().enumerate() {
        let factors = [&public_polys(&SEED), other].map(|polys| {
            let mut poly = [0; N];
            polys.expand(j as u64, &mut poly);
            PLAN.fwd(&mut poly);
            poly
        });
        for (row, sum) in rows.clone().zip(sum.chunks_mut(2 * N)) {
            let x = reference(raw.chunks(ROW_BYTES).nth(row).unwrap_or_default());
            for (sum, factors) in sum.chunks_mut(N).zip(&factors) {
                PLAN.mul_accumulate(sum, &x, factors);
            }
        }
    }
    sum
}

#[test]
fn scans_agree_for_any_mix_of_kept_short_and_missing_columns() {
    const COLUMN: usize = 19 * ROW_BYTES;
    let others = [1, 2, 3, 4, 5].map(|byte| public_polys(&[byte; 32]));
    let queries = others.each_ref().map(|polys| {
        let mut bytes = vec![0; 42 * SIZES.query_column];
        for (column, bytes) in (0..).zip(bytes.chunks_mut(SIZES.query_column)) {
            let mut b = [0; N];
            polys.expand(column, &mut b);
            ring::pack(ring::Q_BITS, &b, bytes);
        }
        bytes
    });
    let cases = [
        (1, 0..66, 1),
        (7, 2..3, 2),
        (8, 0..2, 1),
        (9, 1..19, 3),
        (17, 16..19, 1),
        (1, 0..1, 4),
        (17, 1..19, 4),
        (41, 10..19, 5),
    ];
    for (count, rows, jobs) in cases {
        let data = random_bytes(count as u64, count * COLUMN);
        let mut columns = raw_columns(&data, COLUMN);
        columns[count / 2].raw = &columns[count / 2].raw[..2 * ROW_BYTES + 33];
        let raws: Vec<_> = columns.iter().map(|column| column.raw).collect();
        let expected = others[..jobs].iter();
        let expected: Vec<_> = expected
            .map(|b| reference_sum(&raws, b, rows.clone()))
            .collect();

        for simd in Simd::available() {
            let scanner = RingScanner(simd);
            // Odd offsets, since no alignment is promised.
            let mut derived = vec![0; 1 + scanner.derived_bytes(data.len())];
            scanner.derive(&data, &mut derived[1..]);
            let mut columns = columns.clone();
            let kept = Column::all_of(&data, Some(&derived[1..]), COLUMN);
            for (column, kept) in columns.iter_mut().zip(kept).step_by(2) {
                column.derived = kept.derived;
            }
            let prepare = |bytes: &Vec<u8>| {
                let (left, right) = bytes.split_at(3 * SIZES.query_column);
                let runs = [(0, left), (3, right)];
                let runs = runs.map(|(first_column, bytes)| QueryRun {
                    first_column,
                    bytes,
                });
                scanner.load_query(&SEED, &runs).unwrap()
            };
            let prepared: Vec<_> = queries[..jobs].iter().map(prepare).collect();
            let mut sums = vec![vec![0; 1 + rows.len() * SIZES.sum_row]; jobs];
            let jobs = prepared
                .iter()
                .zip(&mut sums)
                .map(|(query, sum)| Accumulator {
                    query: &**query,
                    sum: &mut sum[1..],
                });
            let range = rows.start as u64..rows.end as u64;
            scanner.accumulate(&columns, range, &mut jobs.collect::<Vec<_>>());
            for (sum, expected) in sums.iter().zip(&expected) {
                assert!(
                    &sum[1..] == bytemuck::cast_slice::<_, u8>(expected),
                    "{simd} {count}"
                );
            }
        }
    }
}

#[test]
fn columns_past_the_limit_of_an_open_sum_meet_their_own_factors() {
    const COLUMNS: usize = OPEN_COLUMNS + 2 * WIDTH;
    let simd = Simd::current();
    let (scanner, data) = (RingScanner(simd), random_bytes(1, STACK * ROW_BYTES));
    let mut derived = vec![0; scanner.derived_bytes(data.len())];
    scanner.derive(&data, &mut derived);
    let mut columns = Column::all_of(&data, Some(&derived), data.len());
    let column = columns.next().unwrap();
    let sum = |first: usize, count: usize, jobs: usize| {
        let run = QueryRun {
            first_column: first as u64,
            bytes: &vec![0; count * SIZES.query_column],
        };
        let query = scanner.load_query(&SEED, &[run]).unwrap();
        let mut sums = vec![vec![0; STACK * SIZES.sum_row]; jobs];
        let jobs = sums.iter_mut().map(|sum| Accumulator {
            query: &*query,
            sum,
        });
        scanner.accumulate(
            &vec![column; count],
            0..STACK as u64,
            &mut jobs.collect::<Vec<_>>(),
        );
        sums.swap_remove(0)
    };
    let mut expected = sum(0, COLUMNS / 2, 1);
    scanner
        .merge(&mut expected, &sum(COLUMNS / 2, COLUMNS / 2, 1))
        .unwrap();
    assert!(sum(0, COLUMNS, 1) == expected && sum(0, COLUMNS, 4) == expected);
}
