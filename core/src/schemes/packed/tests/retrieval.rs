//! Exact retrieval at every boundary, the bytes on the wire, and what is refused.

use super::*;
use crate::{
    Hash, Layout, SchemeSpec, Shape,
    schemes::{InMemory, PrepareError, tests::random_bytes},
};

#[test]
fn seeds_and_public_polynomials_match_the_pinned_vectors() {
    // From Python's `cryptography` and `blake3`.
    let vectors = [
        [310430812810495, 5824768961407, 400341404392647],
        [932685847553270, 587861877824508, 456437608837866],
        [299948826856559, 810618894127087, 1006161083518009],
        [978086438948307, 488028620218934, 1035142201204005],
    ];
    let hex_seeds = [
        "30c3a440f3924931ba493307c7d60132bcf3f82b393ab46ce60eed20204d790b",
        "759465526f21274e40cf1f6b57c7881ab8cebf4e7b3af19192ff5c35d7c32dc9",
    ];
    let public = Public::new(&SEED);
    let [w, w_prime] = public.of_keys();
    let polys = [w, w_prime, public.of_piece(0), public.of_piece(16)];
    assert_eq!(polys.map(|a| [a[0], a[1], a[N - 1]]), vectors);
    let seeds = [0, 1]
        .map(|counter| hex::encode(prepare::seed(prepare::SEED_LABEL, Hash::of(b""), counter)));
    assert_eq!(seeds, hex_seeds);
}

#[test]
fn columns_come_back_around_every_piece_and_at_every_width() {
    let rng = &mut SecretRng::insecure_from_seed(1);
    let data = random_bytes(1, 3 * N + 2);
    let columns: Vec<_> = data.windows(N).collect();
    let row = Row::prepare(Kernel::new(Simd::current()), &columns);
    let limits = (0..7).map(|step| 49_152u64 << (2 * step));
    for count in limits.flat_map(|most| [most, most + 1]) {
        for wanted in [0, N - 1, N, 2 * N - 1, 2 * N, 2 * N + 2] {
            let (query, key) = row.query(count, wanted, rng);
            let plain = decode(&row.sum(count, &query), key);
            assert!(plain == columns[wanted], "{wanted} of {count}");
        }
    }

    // Whole queries, whose later columns meet no data.
    let (seed, download) = (SEED, row.mask.clone());
    let querier = Packed.querier(Some(Setup { seed, download })).unwrap();
    for (count, bits) in [(49_152, 26), (49_153, 27), (196_608, 27), (196_609, 28)] {
        let (query, secret) = querier.query(count, N as u64, rng);
        assert_eq!(query.columns.len() as u64, (count * bits).div_ceil(8));
        let mut answer = vec![0; SIZES.answer_row];
        scanner().finish(&query.head, &row.sum(count, &query), &mut answer);
        assert!(secret.decode(&answer, 0..N as u64).unwrap() == columns[N]);
    }
}

#[test]
fn a_column_of_more_rows_than_one_reading_serves_comes_back_whole() {
    const SLOT: usize = 10 * N;
    let layout = Layout::new(3, SLOT as u64, 2).unwrap();
    let shape = Shape::covering(&layout, 1, &[]);
    let plan = crate::plan::Plan::new(layout, SchemeSpec::Packed, shape).unwrap();
    let data = random_bytes(2, 3 * SLOT);
    let table = InMemory::new(plan.clone(), &data).unwrap();
    let download = prepare::Packing.download_bytes(plan.last_round());
    assert_eq!(table.setup().unwrap().download.len() as u64, download);

    let rng = &mut SecretRng::insecure_from_seed(2);
    let (query, secret) = table.querier().unwrap().query(3, 2, rng);
    let answer = table.answer(&query, &[(0..plan.blocks()).collect()]);
    let plain = secret.decode(&answer.unwrap(), 0..SLOT as u64).unwrap();
    assert!(plain == data[2 * SLOT..]);
}

#[test]
fn any_part_of_a_query_widens_to_its_own_words() {
    for (columns, bits) in [(1, 26), (49_153, 27), (1 << 21, 29), (1 << 27, 32)] {
        let wire = random_bytes(3, ((N + 11) * bits).div_ceil(8));
        let bit = |at: usize| u32::from(wire[at / 8] >> (at % 8) & 1);
        let word = |j: usize| (0..bits).map(move |k| bit(j * bits + k) << (32 - bits + k));
        let words: Vec<u32> = (0..N + 11).map(|j| word(j).sum()).collect();
        for first in [0, 8, N + 8] {
            let part = Bytes::copy_from_slice(&wire[first * bits / 8..]);
            assert!(
                scanner().widen(columns, part) == bytemuck::cast_slice::<_, u8>(&words[first..])
            );
        }
    }
}

#[test]
fn keys_that_reach_the_modulus_are_refused() {
    for (last, valid) in [(Q - 1, true), (Q, false), (u64::MAX, false)] {
        for key in [0, 1] {
            let (mut head, mut poly) = (vec![0; SIZES.head], [1; N]);
            poly[N - 1] = last;
            ring::pack(Q_BITS, &poly, &mut head[key * KEY_BYTES..]);
            assert_eq!(scanner().load_query(&head, &[]).is_ok(), valid);
        }
    }
}

#[test]
fn a_block_of_any_size_or_contents_gives_the_same_sums_alone_and_shared() {
    let rng = &mut SecretRng::insecure_from_seed(4);
    let queries = [(); 3].map(|()| {
        let head = encrypt_keys(&Public::new(&SEED), &RingSecret::draw(rng), |_| ());
        scanner().load_query(&head, &[]).unwrap()
    });
    let sums_of = |block: &[u8], queries: &[Box<crate::schemes::LoadedQuery>]| {
        let mut sums = vec![vec![1; SIZES.sum_row]; queries.len()];
        let pairs = queries.iter().zip(&mut sums);
        let pairs = pairs.map(|(query, sum)| Accumulator {
            query: &**query,
            sum,
        });
        scanner().accumulate_prepared(block, &mut pairs.collect::<Vec<_>>());
        sums
    };
    let bytes = random_bytes(4, SIZES.prepared_block + 9000);
    for size in [0, 50_000, SIZES.prepared_block, SIZES.prepared_block + 8999] {
        let block = &bytes[1..][..size];
        let alone = queries.chunks(1).flat_map(|query| sums_of(block, query));
        let shared = sums_of(block, &queries);
        assert!(alone.eq(shared.iter().cloned()));
        assert_eq!(shared[0] == shared[1], size == 0);
    }
}

#[test]
fn a_preparation_that_no_seed_keeps_within_the_bound_fails() {
    let layout = Layout::new(1 << 30, 4096, 1 << 20).unwrap();
    let shape = Shape {
        group: 1,
        dims: vec![1 << 30],
    };
    let bench = &mut MemoryBench::new(&[0; 4096]);
    let failure = prepare::Packing.prepare(Hash::of(b""), &layout, &shape, bench);
    let Err(PrepareError::Scheme(reason)) = failure else {
        panic!("the table was prepared");
    };
    assert!(reason.to_string().contains("none of 4 seeds"), "{reason}");
}

#[test]
fn packing_is_prepared_only_where_it_pays() {
    let shape = |slots, kib: u64, block_slots| {
        let layout = Layout::new(slots, kib << 10, block_slots).unwrap();
        let shape = prepare::Packing.shape(&layout);
        shape.map(|shape| shape.group).map_err(|no| no.to_string())
    };
    assert!(shape(64, 4, 64).unwrap_err().contains("download"));
    assert_eq!(shape(65, 4, 128), Ok(1));
    assert_eq!(shape(100, 16, 64), Ok(1));
    assert!(shape(100, 20, 64).unwrap_err().contains("160.0 MiB"));
    assert!(shape(8191, 1024, 64).unwrap_err().contains("xpir"));
    assert_eq!(shape(8192, 1024, 64), Ok(1));
    assert_eq!(shape(1 << 18, 4, 4096), Ok(8));
    assert!(shape(1 << 28, 4, 4_000_037).unwrap_err().contains("many"));
}
