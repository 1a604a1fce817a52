use super::{querier::WordQuerier, scanner::WordScanner, *};
use crate::{
    SecretRng,
    schemes::{
        Accumulator, Column, QueryRun, SchemeError,
        tests::{SEED, assert_noise, partial_sum, random_bytes, raw_columns},
    },
};

fn check(group: u64, dims: &[u64]) -> Result<(), SchemeError> {
    let (&last, inner) = dims.split_last().unwrap();
    let span = group * inner.iter().product::<u64>();
    let layout = Layout::new(span * last, 4096, span * 16).unwrap();
    let rounds = Shape::covering(&layout, group, inner).rounds(&layout, &SIZES);
    scanner().check_rounds(&rounds.unwrap())
}

fn vector(column: u64) -> [u32; DIMENSION] {
    let mut a = [0; DIMENSION];
    Vectors::new(&SEED).expand(column, &mut a);
    a
}

fn product(byte: Option<&u8>, factor: u32) -> u32 {
    byte.map_or(0, |&byte| factor.wrapping_mul(byte as i8 as u32))
}

/// The bytes of a query for column 0, and the noise in each of its words.
fn query_and_noise(columns: u64, seed: u64) -> (crate::schemes::Query, Vec<i32>) {
    let rng = &mut SecretRng::insecure_from_seed(seed);
    let (query, key) = WordQuerier::new(&SEED, Bytes::new()).encrypt(columns, 0, rng);
    let (vectors, mut a) = (Vectors::new(&SEED), [0; DIMENSION]);
    let noise = (0..).zip(words(&query.columns)).map(|(column, word)| {
        vectors.expand(column, &mut a);
        word.wrapping_sub(dot(bytemuck::cast_slice(&a), &key.secret)) as i32
    });
    let mut noise: Vec<_> = noise.collect();
    noise[0] -= DELTA as i32;
    (query, noise)
}

#[test]
fn public_vectors_match_the_pinned_vectors() {
    // From Python's `cryptography` and `blake3`.
    let vectors = [
        (0, [2203102981, 2076489445, 1353002700]),
        (1, [2180748931, 856171560, 2210892121]),
        ((1 << 40) + 5, [4268869885, 242289436, 177336896]),
    ];
    for (column, expected) in vectors {
        let a = vector(column);
        assert_eq!([a[0], a[1], a[DIMENSION - 1]], expected);
    }
}

#[test]
fn shapes_have_one_round_and_are_allowed_up_to_the_noise_bound() {
    assert_eq!(check(1024, &[384_000]), Ok(()));
    let message = check(1024, &[385_000]).unwrap_err().to_string();
    assert!(
        message.contains("385000 columns") && message.contains("2^-39."),
        "{message}"
    );
    assert!(check(1, &[2, 2]).is_err());
}

#[test]
fn the_best_shape_moves_least_and_then_has_the_smaller_hint() {
    let best = |slots, slot_size, block_slots| {
        let shape = best_shape(&Layout::new(slots, slot_size, block_slots).unwrap());
        shape.map(|shape| (shape.group, shape.dims))
    };
    // 1 GiB, for 262,144 bytes a query.
    assert_eq!(best(32768, 32768, 512), Some((1, vec![32768])));
    assert_eq!(best(1 << 18, 4096, 4096), Some((8, vec![32768])));
    assert_eq!(best(8192, 4096, 128), Some((1, vec![8192])));
    assert_eq!(best(40_000, 4096, 9), Some((3, vec![13334])));
    // Groups of 8 would move less, but make too many columns.
    assert_eq!(best(1 << 22, 65536, 1024), Some((16, vec![1 << 18])));
    assert_eq!(best(1, 4096, 1), Some((1, vec![1])));
}

#[test]
fn a_short_hint_is_an_error() {
    let rng = &mut SecretRng::insecure_from_seed(1);
    let querier = querier(SEED, Bytes::from(vec![0; hint_bytes(2) as usize - 1]));
    let mut decode = |bytes| querier.query(1, 0, rng).1.decode(&[0; WORD], bytes);
    assert!(decode(0..1).is_ok());
    assert!(matches!(decode(1..2), Err(SchemeError::Malformed(_))));
}

#[test]
fn every_query_has_a_fresh_secret() {
    let rng = &mut SecretRng::insecure_from_seed(2);
    let client = WordQuerier::new(&SEED, Bytes::new());
    let [first, second] = [(); 2].map(|()| client.encrypt(1, 0, rng).1.secret);
    let bits = first
        .iter()
        .zip(&*second)
        .map(|(a, b)| (a ^ b).count_ones());
    assert!(bits.sum::<u32>().abs_diff(16 * DIMENSION as u32) < 400);
}

#[test]
fn noise_is_as_stated_when_fresh_and_at_the_largest_shape_on_the_worst_data() {
    const ROWS: usize = 4096;
    let allowed = |&columns: &u64| check(1, &[columns]).is_ok();
    let columns = (384_000..).take_while(allowed).last().unwrap();
    let (mut query, noise) = query_and_noise(columns, 3);
    let fresh: Vec<_> = noise.iter().map(|&e| f64::from(e)).collect();
    assert_noise(&fresh, 128.0);

    // The hint cancels every ⟨a_j, s⟩ exactly, so the answer's noise is the answer to the e_j.
    // Bytes of the largest size with random signs make the rows independent draws of it.
    query.columns = bytemuck::cast_slice(&noise).to_vec();
    let signs = random_bytes(4, ROWS + columns as usize);
    let data: Vec<_> = signs.iter().map(|sign| 0x7F + (sign & 1)).collect();
    let windows = data.windows(ROWS).take(columns as usize);
    let windows: Vec<_> = windows.map(|raw| Column { raw, derived: None }).collect();
    let sum = partial_sum(&*scanner(), &query, (0, &windows), ROWS);
    let summed: Vec<_> = words(&sum).map(|word| f64::from(word as i32)).collect();
    assert_noise(&summed, answer_variance(columns));
}

#[test]
fn simd_scans_match_plain_arithmetic() {
    let edges = [
        0x8000,
        0x7FFF,
        0x8000_8000,
        0x7FFF_8000,
        0x8080_8080,
        0x7F81,
        0x807F,
        u32::MAX,
        0,
    ];
    let mut queries = [0, 1, 2, 3, 4, 5, 6, 7, 8].map(|seed| random_bytes(seed, 261 * WORD));
    // A lone query needs words that differ from column to column, and the edges too.
    queries[0][..edges.len() * WORD].copy_from_slice(bytemuck::cast_slice(&edges));
    queries[1] = edges.map(|edge| edge.to_le_bytes().repeat(29)).concat();
    let cases = [
        (1, 0..1, 1),
        (7, 0..63, 1),
        (8, 0..64, 1),
        (9, 3..132, 1),
        (15, 64..129, 2),
        (16, 0..128, 3),
        (33, 0..700, 1),
        (31, 0..65, 4),
        (32, 0..64, 4),
        (65, 1..200, 5),
        (17, 5..4200, 9),
        (127, 0..70, 9),
        (128, 0..64, 9),
        (129, 0..64, 9),
        (261, 1..1100, 9),
        (2, 0..33_000, 1),
        // On AVX2 the second four columns lag by 24 tiles, divided by the queries.
        (17, 0..24 * 64, 1),
        (17, 3..26 * 64, 1),
        (17, 0..13 * 64, 2),
        (17, 0..9 * 64 + 1, 3),
        (17, 0..8300, 4),
    ];
    for (count, rows, jobs) in cases {
        let len = count * rows.end - rows.end / 3;
        for data in [vec![0x80; len], vec![0x7F; len], random_bytes(9, len)] {
            let columns = raw_columns(&data, rows.end);
            let expected = queries[..jobs].iter().map(|query| {
                let sum = rows.clone().map(|row| {
                    let terms = columns.iter().zip(words(query));
                    let products = terms.map(|(column, word)| product(column.raw.get(row), word));
                    products.fold(0x0101_0101, u32::wrapping_add)
                });
                [1].into_iter()
                    .chain(sum.flat_map(u32::to_le_bytes))
                    .collect()
            });
            let expected: Vec<Vec<u8>> = expected.collect();
            for scanner in Simd::available().into_iter().map(WordScanner) {
                let prepared = queries.each_ref().map(|bytes| {
                    let first_column = 0;
                    scanner
                        .load_query(
                            &[],
                            &[QueryRun {
                                first_column,
                                bytes,
                            }],
                        )
                        .unwrap()
                });
                let mut sums = vec![vec![1; 1 + rows.len() * WORD]; jobs];
                let jobs = sums
                    .iter_mut()
                    .zip(&prepared)
                    .map(|(sum, query)| Accumulator {
                        sum: &mut sum[1..],
                        query: &**query,
                    });
                let range = rows.start as u64..rows.end as u64;
                scanner.accumulate(&columns, range, &mut jobs.collect::<Vec<_>>());
                assert!(sums == expected, "{} {count} {rows:?}", scanner.0);
            }
        }
    }
}

#[test]
fn simd_hints_match_plain_arithmetic_for_blocks_in_any_order() {
    const ROWS: usize = 67;
    let data = random_bytes(1, 250 * ROWS - 9);
    let mut expected = vec![[0u32; DIMENSION]; ROWS];
    for (column, raw) in (7..).zip(data.chunks(ROWS)) {
        let a = vector(column);
        for (row, sums) in expected.iter_mut().enumerate() {
            for (sum, &factor) in sums.iter_mut().zip(&a) {
                *sum = sum.wrapping_add(product(raw.get(row), factor));
            }
        }
    }
    for simd in Simd::available() {
        let mut builder = HintBuilder::with_simd(simd, SEED, ROWS);
        builder.add(7 + 147, &data[147 * ROWS..]);
        builder.add(7, &data[..147 * ROWS]);
        let hint = builder.finish();
        assert_eq!(hint.len() as u64, hint_bytes(ROWS as u64));
        assert!(
            words(&hint).eq(expected.as_flattened().iter().copied()),
            "{simd}"
        );
    }
}
