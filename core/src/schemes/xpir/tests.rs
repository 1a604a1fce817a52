use std::array;

use super::{
    querier::Key,
    ring::{PLAN, Poly},
    *,
};
use crate::{
    Layout, SecretRng, Shape,
    math::ring_secret::RingSecret,
    schemes::{
        Column, QueryRun, SchemeError,
        tests::{SEED, assert_noise, partial_sum, random_bytes},
    },
};

fn rounds(group: u64, dims: &[u64]) -> Vec<Round> {
    let span = group * dims[..dims.len() - 1].iter().product::<u64>();
    let layout = Layout::new(span * dims[dims.len() - 1], 4096, span).unwrap();
    let dims = dims.to_vec();
    Shape { group, dims }.rounds(&layout, &SIZES).unwrap()
}

fn signed(x: u64) -> f64 {
    ((x + Q / 2) % Q) as f64 - (Q / 2) as f64
}

/// `b − a·s`, nearest to zero.
fn phase(key: &Key, mut a: Poly, b: &Poly) -> [f64; N] {
    key.0.multiply(&mut a);
    array::from_fn(|i| signed(b[i] + Q - a[i]))
}

#[test]
fn public_polynomials_match_the_pinned_vectors() {
    // From Python's `cryptography` and `blake3`. Word 543 of column 225,914 is not below q.
    let vectors = [
        (0, [908483434191419, 582487349528345, 38386933053837]),
        (1, [673851455371466, 1077776210445543, 553515906213053]),
        (
            (1 << 40) + 5,
            [32848991829511, 882195617146723, 347677342169023],
        ),
        (225_914, [896094084794157, 903135444230716, 968884601117123]),
    ];
    for (column, expected) in vectors {
        let mut a = [0; N];
        public_polys(&SEED).expand(column, &mut a);
        assert_eq!([a[0], a[1], a[N - 1]], expected);
    }
}

#[test]
fn partial_sums_keep_their_order_of_roots() {
    const PSI: u64 = 72_051_507_252_976;
    let mut x = [0; N];
    x[1] = 1;
    PLAN.fwd(&mut x);
    assert_eq!(x[0], PSI);
    let mut odd_power = PSI;
    for i in 0..N as u16 {
        assert_eq!(x[usize::from(i.reverse_bits() >> 5)], odd_power);
        odd_power = ring::mul(odd_power, ring::mul(PSI, PSI));
    }
}

#[test]
fn coefficients_are_packed_least_significant_bit_first() {
    fn check<const BITS: usize>() {
        let bytes = random_bytes(1, N * BITS / 8);
        let bit = |at: usize| u64::from(bytes[at / 8] >> (at % 8) & 1);
        let (mut values, mut packed) = ([0; N], vec![0; bytes.len()]);
        ring::unpack(BITS, &bytes, &mut values);
        assert!(
            values == array::from_fn(|i| (0..BITS).map(|k| bit(i * BITS + k) << k).sum::<u64>())
        );
        ring::pack(BITS, &values.map(|x| x | 1 << BITS), &mut packed);
        assert!(packed == bytes);
    }
    check::<Q_BITS>();
    check::<A_BITS>();
    check::<B_BITS>();
}

#[test]
fn switching_the_modulus_rounds_to_the_nearest() {
    let q = u128::from(Q);
    for bits in 17..=32 {
        let steps = (0..1u128 << bits).rev().step_by(997 << (bits.max(26) - 26));
        let halfway = steps.map(|step| (((2 * step + 1) * q) >> (bits + 1)) as u64);
        for x in halfway.flat_map(|x| [x, x + 1]).chain([0, Q - 1]) {
            let nearest = ((u128::from(x) << bits) + q / 2) / q;
            assert_eq!(u128::from(ring::switch(x, bits)), nearest);
        }
    }
}

#[test]
fn numbers_that_reach_the_modulus_are_refused() {
    let scanner = scanner();
    for (last, valid) in [(Q - 1, true), (Q, false), (u64::MAX, false)] {
        let mut poly = [1; N];
        poly[N - 1] = last;
        let mut bytes = vec![0; SIZES.query_column];
        ring::pack(Q_BITS, &poly, &mut bytes);
        let run = QueryRun {
            first_column: 0,
            bytes: &bytes,
        };
        assert_eq!(scanner.check_query(&bytes).is_ok(), valid);
        assert_eq!(scanner.load_query(&SEED, &[run]).is_ok(), valid);
        let mut sum = vec![0; SIZES.sum_row];
        let merged = scanner.merge(&mut sum, bytemuck::cast_slice(&[poly; 2]));
        assert_eq!((merged.is_ok(), sum[0] == 1), (valid, valid));
    }
}

#[test]
fn shapes_are_allowed_up_to_the_noise_bound_of_all_rounds_together() {
    let check = |group, dims: &[u64]| scanner().check_rounds(&rounds(group, dims));
    assert_eq!(check(2048, &[16_400]), Ok(()));
    let Err(SchemeError::Shape(message)) = check(2048, &[16_500]) else {
        panic!("the shape was allowed");
    };
    assert!(
        message.contains("16500 columns") && message.contains("2^-39."),
        "{message}"
    );

    let both = rounds(1, &[20_700, 19_950]);
    assert!(
        both.chunks(1)
            .all(|round| scanner().check_rounds(round).is_ok())
    );
    assert!(scanner().check_rounds(&both).is_err());

    assert_eq!(check(1, &[1, 2, 2, 2]), Ok(()));
    assert!(check(1, &[2; 5]).is_err() && scanner().check_rounds(&[]).is_err());
}

#[test]
fn secrets_are_uniformly_ternary_and_every_query_is_fresh() {
    let rng = &mut SecretRng::insecure_from_seed(1);
    let secrets = [(); 2].map(|()| {
        let mut one = [0; N];
        one[0] = 1;
        RingSecret::draw(rng).multiply(&mut one);
        one
    });
    assert!(secrets[0] != secrets[1]);
    let all = secrets.as_flattened();
    let counts = [0, 1, Q - 1].map(|value| all.iter().filter(|&&x| x == value).count());
    assert_eq!(counts.iter().sum::<usize>(), 2 * N);
    assert!(counts.iter().all(|count| count.abs_diff(2 * N / 3) < 120));
    assert_ne!(
        querier().query(1, 0, rng).0.head,
        querier().query(1, 0, rng).0.head
    );
}

#[test]
fn fresh_queries_have_independent_noise_of_the_stated_variance() {
    let rng = &mut SecretRng::insecure_from_seed(2);
    let key = Key(RingSecret::draw(rng));
    let query = key.encrypt(64, 9, rng);
    let polys = polys_of_head(&query.head).unwrap();
    let columns = (0..).zip(query.columns.chunks(SIZES.query_column));
    let noise = columns.map(|(column, bytes)| {
        let (mut a, mut b) = ([0; N], [0; N]);
        polys.expand(column, &mut a);
        read_column(bytes, &mut b).unwrap();
        phase(&key, a, &b)
    });
    let mut noise: Vec<_> = noise.collect();
    noise[9][0] -= DELTA as f64;
    assert_noise(noise.as_flattened(), 10.5);
    // Noise that columns share would add up faster than this.
    let sums: [f64; N] = array::from_fn(|i| noise.iter().map(|column| column[i]).sum());
    assert_noise(&sums, 64.0 * 10.5);
}

#[test]
fn noise_at_the_largest_shape_on_the_worst_data_matches_the_model() {
    let allowed = |&columns: &u64| scanner().check_rounds(&rounds(1, &[columns])).is_ok();
    let columns = (16_000..).take_while(allowed).last().unwrap();
    // The largest size with random signs. Equal signs have the same variance, but then one answer
    // is one random walk, too few draws to measure it.
    let signs = random_bytes(3, N + columns as usize);
    let extreme = |sign: &u8| [i16::MIN, i16::MAX][usize::from(sign & 1)].to_le_bytes();
    let data: Vec<_> = signs.iter().flat_map(extreme).collect();
    let rows = data.windows(ROW_BYTES).step_by(2).take(columns as usize);
    let rows: Vec<_> = rows.map(|raw| Column { raw, derived: None }).collect();

    let rng = &mut SecretRng::insecure_from_seed(4);
    let (scanner, key) = (scanner(), Key(RingSecret::draw(rng)));
    let query = key.encrypt(columns, 0, rng);
    let mut sum = vec![0; SIZES.sum_row];
    for (first, rows) in (0..).step_by(64).zip(rows.chunks(64)) {
        let partial = partial_sum(&*scanner, &query, (first, rows), 1);
        scanner.merge(&mut sum, &partial).unwrap();
    }

    let [mut a, mut b]: [Poly; 2] = bytemuck::pod_read_unaligned(&sum);
    for poly in [&mut a, &mut b] {
        PLAN.inv(poly);
        PLAN.normalize(poly);
    }
    for (b, &plain) in b.iter_mut().zip(data.as_chunks().0) {
        let plain = ring::lift(i16::from_le_bytes(plain).into());
        *b = ring::add(*b, Q - ring::mul(DELTA, plain));
    }
    assert_noise(&phase(&key, a, &b), sum_variance(columns));

    let mut answer = vec![0; SIZES.answer_row];
    scanner.finish(&query.head, &sum, &mut answer);
    let secret: Box<dyn crate::schemes::Secret> = Box::new(key);
    assert!(secret.decode(&answer, 0..4096).unwrap() == data[..4096]);
}
