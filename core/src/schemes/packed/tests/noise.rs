//! The noise of real answers against the model, at the most columns that 26 bits serve.

use std::array::from_fn;

use super::*;
use crate::{
    math::{byte_scan::words, ring_secret::NOISE_VARIANCE},
    schemes::{
        packed::noise::{Load, Norms},
        tests::{assert_noise, random_bytes},
    },
};

const COLUMNS: usize = 49_152;

/// The noise in each byte of a few answers, all of which must decode.
fn measure(columns: &[&[u8]]) -> Vec<[f64; N]> {
    let rng = &mut SecretRng::insecure_from_seed(1);
    let row = Row::prepare(Kernel::new(Simd::current()), columns);
    let count = columns.len();
    let each = [0, 1, count / 2, count - 1].map(|wanted| {
        let (query, key) = row.query(count as u64, wanted, rng);
        let sum = row.sum(count as u64, &query);
        let mut mask = [0; N];
        ring::unpack(MASK_BITS, &row.mask, &mut mask);
        key.secret.multiply_wrapping::<MASK_BITS>(&mut mask);
        assert!(decode(&sum, key) == columns[wanted]);
        let sum: Vec<_> = words(&sum).collect();
        from_fn(|r| {
            let phase = sum[r].wrapping_sub((mask[r] as u32) << (32 - MASK_BITS));
            in_deltas(phase.wrapping_sub(u32::from(columns[wanted][r]) << 24))
        })
    });
    each.to_vec()
}

fn prepared_variance() -> f64 {
    let norms = Norms::expected();
    norms.packing_variance() + norms.mask_variance()
}

/// `b − a·s` for each column of a query that wants none, in units of Δ.
fn column_errors(rng: &mut SecretRng) -> Vec<f64> {
    let (public, secret) = (Public::new(&SEED), RingSecret::draw(rng));
    let wire = encrypt_columns(&public, &secret, 26, COLUMNS as u64, u64::MAX, rng);
    let masks = (0..).flat_map(|piece| {
        let mut mask = public.of_piece(piece);
        secret.multiply(&mut mask);
        mask.map(|x| x as f64 * 256.0 / Q as f64)
    });
    let columns = read_columns(26, &wire).into_iter().zip(masks);
    let errors = columns.map(|(word, mask)| (in_deltas(word) - mask + 384.0) % 256.0 - 128.0);
    errors.collect()
}

#[test]
fn on_bytes_of_minus_128_and_127_it_matches_the_model() {
    let signs = random_bytes(3, N + COLUMNS - 1);
    let data: Vec<_> = signs.iter().map(|sign| 0x7F + sign % 2).collect();
    let noise = measure(&data.windows(N).collect::<Vec<_>>());
    let variance = query_variance(COLUMNS as u64) + prepared_variance();
    assert_agrees("−128 and 127", noise.as_flattened(), variance);
}

/// Here the query's share is one draw for a whole answer, so it is measured on parts of queries.
#[test]
fn on_bytes_of_minus_128_it_matches_the_model() {
    let mut noise = measure(&vec![&[0x80; N][..]; COLUMNS]);
    for answer in &mut noise {
        let shared = answer.iter().sum::<f64>() / N as f64;
        assert!(shared.abs() < 4.0 * query_variance(COLUMNS as u64).sqrt());
        answer.iter_mut().for_each(|x| *x -= shared);
    }
    assert_agrees("−128, prepared", noise.as_flattened(), prepared_variance());

    let errors = column_errors(&mut SecretRng::insecure_from_seed(2));
    let sum = |errors: &[f64]| -128.0 * errors.iter().sum::<f64>();
    let sums: Vec<_> = errors.chunks(8).map(sum).collect();
    assert_agrees("−128, query", &sums, query_variance(8));
    assert_noise(&sums, query_variance(8));
}

#[test]
fn beside_a_single_byte_in_use_it_matches_the_model() {
    let bytes = [0x80, 0x7F].map(|byte| from_fn::<u8, N, _>(|r| if r == 5 { byte } else { 0 }));
    let signs = random_bytes(4, N + 1).into_iter();
    let columns: Vec<_> = signs.map(|x| &bytes[usize::from(x % 2)][..]).collect();
    let noise = measure(&columns);
    assert_agrees("one byte", noise.as_flattened(), prepared_variance());
}

#[test]
fn on_zeros_there_is_none() {
    let noise = measure(&[&[0; N][..]; 3]);
    assert!(noise.as_flattened().iter().all(|&x| x == 0.0));
}

#[test]
fn each_key_has_its_own_noise_of_the_stated_variance() {
    let rng = &mut SecretRng::insecure_from_seed(5);
    let (seed, download) = (SEED, Bytes::new());
    let querier = Packed.querier(Some(Setup { seed, download })).unwrap();
    let keys = read_keys(&querier.query(1, 0, rng).0.head).unwrap();
    // The secret is the first thing that a query draws.
    let secret = RingSecret::draw(&mut SecretRng::insecure_from_seed(5));
    let bare = read_keys(&encrypt_keys(&Public::new(&SEED), &secret, |_| ())).unwrap();
    let noise = |key: usize, i: usize| ring::centre((keys[key][i] + Q - bare[key][i]) % Q) as f64;
    for key in [0, 1] {
        assert_noise(&from_fn::<_, N, _>(|i| noise(key, i)), NOISE_VARIANCE);
    }
    let differences: [_; N] = from_fn(|i| noise(0, i) - noise(1, i));
    assert_noise(&differences, 2.0 * NOISE_VARIANCE);
}

#[test]
fn each_width_of_a_query_keeps_the_bound_for_columns_of_a_mebibyte() {
    for bits in 26..=32 {
        let most = (COLUMNS as u64) << (2 * (bits - 26));
        assert_eq!(query_bits(most), bits);
        assert_eq!(query_bits(most + 1), 32.min(bits + 1));
        assert_eq!(scanner().check_rounds(&[round(most, 512)]), Ok(()));
    }
    assert!(!Load::of(&round(1 << 29, 2)).is_reliable(&Norms::expected()));
    let refused = [&[round(u64::MAX, 2)][..], &[round(1, 2); 2], &[]];
    for rounds in refused {
        assert!(scanner().check_rounds(rounds).is_err());
    }
}

/// Rounding hides this noise from every other test.
#[test]
fn each_piece_of_a_query_has_its_noise_before_it_is_rounded() {
    let rng = &mut SecretRng::insecure_from_seed(11);
    let (public, secret) = (Public::new(&[7; 32]), RingSecret::draw(rng));
    let b = super::super::querier::encrypt_zeros(&public, &secret, 3, rng);
    let mut product = public.of_piece(3);
    secret.multiply(&mut product);
    let noise = |i: usize| ring::centre(ring::add(b[i], ring::Q - product[i])) as f64;
    assert_noise(&from_fn::<_, N, _>(noise), NOISE_VARIANCE);
}

fn query_variance(columns: u64) -> f64 {
    Load::of(&round(columns, 1)).query_variance()
}
