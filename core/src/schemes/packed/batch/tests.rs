use std::collections::BTreeSet;

use bytes::Bytes;
use rand::{RngExt, seq::index::sample};

use super::{
    deal::Deal,
    matching::{most_slots, overflow_log2, seat},
    querier::interleave,
    *,
};
use crate::{
    SchemeSpec, SecretRng,
    audit::Verdict,
    math::{
        ring::Poly,
        ring_secret::{RingSecret, add_noise},
    },
    plan::Plan,
    schemes::{
        InMemory, Query,
        packed::{
            Public,
            querier::{encrypt_keys, encrypt_words},
        },
        tests::{SEED, random_bytes},
    },
};

#[test]
fn lines_are_dealt_as_the_protocol_says() {
    // From Python's `cryptography` and `blake3`.
    let hands = |line| Deal::new(8).of_line(line).map(|hand| hand[..8].to_vec());
    assert_eq!(
        hands(0),
        [[2, 6, 5, 4, 7, 3, 1, 0], [4, 7, 6, 3, 5, 1, 0, 2]]
    );
    assert_eq!(
        hands(1000),
        [[6, 5, 3, 7, 1, 4, 2, 0], [3, 5, 7, 2, 0, 1, 4, 6]]
    );
    for slot in 8000..8008 {
        let buckets = Deal::new(8).buckets_of(slot);
        let places = [0, 1].map(|partition| u64::from(hands(1000)[partition][buckets[partition]]));
        assert_eq!(places, [slot % 8; 2]);
    }
}

/// Whether Hall's condition holds, by trying every pair of sets of buckets.
fn can_be_seated(buckets: u64, passes: u64, slots: &[u64]) -> bool {
    let deal = Deal::new(buckets);
    let choices: Vec<_> = slots.iter().map(|&slot| deal.buckets_of(slot)).collect();
    (0u32..1 << (2 * buckets)).all(|set| {
        let is_inside = |[a, b]: &&[usize; 2]| set >> a & set >> (buckets as usize + b) & 1 == 1;
        choices.iter().filter(is_inside).count() as u64 <= passes * u64::from(set.count_ones())
    })
}

#[test]
fn the_matching_fails_only_where_no_seating_exists() {
    let (rng, mut outcomes) = (&mut SecretRng::insecure_from_seed(1), BTreeSet::new());
    for _ in 0..500 {
        let slots: Vec<_> = sample(rng, 1000, 15).iter().map(|it| it as u64).collect();
        let seats = seat(4, 2, &slots);
        let mut taken = BTreeSet::new();
        for (seat, &slot) in seats.iter().zip(&slots) {
            let Some(seat) = seat else { continue };
            assert_eq!(Deal::new(4).buckets_of(slot)[seat.pass / 2], seat.bucket);
            assert!(taken.insert((seat.pass, seat.bucket)));
        }
        assert_eq!(taken.len() == 15, can_be_seated(4, 2, &slots));
        outcomes.insert(taken.len() == 15);
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn overflows_are_rarer_than_their_bound_and_not_by_far() {
    const TRIALS: u64 = 20_000;
    let rng = &mut SecretRng::insecure_from_seed(2);
    for (buckets, passes, count) in [(2, 4, 13), (4, 3, 19), (4, 8, 60), (8, 4, 57)] {
        let expected = overflow_log2(buckets, passes, count).exp2() * TRIALS as f64;
        let mut overflows = |slots_from: &dyn Fn(&mut SecretRng) -> Vec<u64>| {
            let overflows = |_: &u64| seat(buckets, passes, &slots_from(rng)).contains(&None);
            (0..TRIALS).filter(overflows).count() as f64
        };
        let spaced = |stride: u64| {
            move |rng: &mut SecretRng| {
                let first = rng.random_range(0..1 << 40);
                (0..count).map(|i| first + i * stride).collect()
            }
        };
        // Slots of different lines are the worst case, and neighbours the best.
        let [apart, neighbours] = [buckets, 1].map(|stride| overflows(&spaced(stride)));
        let seen = format!("{buckets} {passes}: {apart} and {neighbours} of {expected}");
        assert!(expected < TRIALS as f64, "{seen}");
        assert!((expected / 100.0..expected).contains(&apart), "{seen}");
        assert!(neighbours <= apart, "{seen}");
    }
}

#[test]
fn five_hundred_slots_take_the_passes_that_were_calculated() {
    let passes = |buckets| (1..).find(|&passes| most_slots(buckets, passes) >= 500);
    assert_eq!([8, 16, 32].map(passes), [33, 17, 9].map(Some));
    assert_eq!(most_slots(32, 1), 2);
}

#[test]
fn slots_come_back_from_any_shares_and_an_overflow_spoils_only_those_without_a_seat() {
    const SLOT: usize = 4096;
    let batch = Batch {
        buckets: 2,
        passes: 5,
        slot_size: SLOT as u64,
    };
    // The last line is short, and some slots are the worst for the noise.
    let data = [vec![0x80; 100 * SLOT], random_bytes(1, 201 * SLOT)].concat();
    let layout = Layout::new(301, SLOT as u64, 64).unwrap();
    let shape = batch.preparer().unwrap().shape(&layout).unwrap();
    let plan = Plan::new(layout, SchemeSpec::Batch(batch), shape).unwrap();
    let table = InMemory::new(plan.clone(), &data).unwrap();
    let querier = BatchQuerier::new(batch, table.setup().cloned()).unwrap();
    let (lines, rng) = (
        plan.last_round().columns,
        &mut SecretRng::insecure_from_seed(3),
    );
    let shares = [0, 1, 2].map(|first| (first..plan.blocks()).step_by(3).collect());

    let crowd = (0..301).filter(|&slot| Deal::new(2).buckets_of(slot) == [0, 1]);
    let cases = [
        vec![300, 0, 1, 299, 150],
        vec![7; 40],
        crowd.take(12).collect(),
    ];
    for (slots, unseated) in cases.iter().zip([0, 0, 2]) {
        let (query, tickets) = querier.ask(lines, slots, rng);
        let size = query.head.len() + query.columns.len();
        assert_eq!(size as u64, plan.upload_bytes());
        let answer = table.answer(&query, &shares).unwrap();
        let found = tickets.into_iter().map(|it| it.decode(&answer).unwrap());
        let seated: Vec<_> = found
            .zip(slots)
            .filter_map(|(a, b)| Some((a?, b)))
            .collect();
        assert_eq!(seated.len(), slots.len() - unseated);
        for (found, &slot) in seated {
            assert!(found == data[slot as usize * SLOT..][..SLOT], "{slot}");
        }
    }

    // A wrong sum in either partition spoils the line that a server checks with.
    for damaged in [
        None,
        Some(1),
        Some(plan.download_bytes() as usize - 4 * 2560 + 1),
    ] {
        let (query, secret) = querier.query(lines, 70, rng);
        let mut answer = table.answer(&query, &shares).unwrap();
        damaged.inspect(|&at| answer[at] ^= 0xFF);
        let line = secret.decode(&answer, 0..2 * SLOT as u64).ok();
        assert!(line.as_deref() == damaged.is_none().then(|| &data[140 * SLOT..142 * SLOT]));
    }
    let (_, mut tickets) = querier.ask(lines, &[0], rng);
    assert!(tickets.remove(0).decode(&[0; 100]).is_err());
}

#[test]
fn sizes_that_do_not_fit_the_table_are_refused() {
    let layout = Layout::new(64, 4096, 8).unwrap();
    let plan = |buckets, passes, slot_size, group| {
        let batch = Batch {
            buckets,
            passes,
            slot_size,
        };
        Plan::new(
            layout,
            SchemeSpec::Batch(batch),
            Shape::covering(&layout, group, &[]),
        )
        .is_ok()
    };
    assert!(plan(4, 16, 4096, 4));
    for (buckets, passes, slot_size, group) in [
        (4, 17, 4096, 4),
        (4, 0, 4096, 4),
        (2, 1, 8192, 4),
        (4, 1, 8192, 4),
        (1, 1, 4096, 1),
        (u64::MAX, u64::MAX, u64::MAX, 4),
    ] {
        assert!(!plan(buckets, passes, slot_size, group));
    }
}

#[test]
fn buckets_grow_with_the_table_within_the_limit_on_packing() {
    let buckets = |mib: u64, slot_size, block_slots| {
        let layout = Layout::new((mib << 20) / slot_size, slot_size, block_slots).unwrap();
        prepare::Buckets.shape(&layout).map(|shape| shape.group)
    };
    let usual = [1, 16, 100, 170, 1030, 100_000].map(|mib| buckets(mib, 4096, 1024).unwrap());
    assert_eq!(usual, [2, 4, 16, 32, 32, 128]);
    assert_eq!(buckets(1024, 65536, 64), Ok(2));
    let reason = |outcome: Result<u64, SchemeError>| outcome.unwrap_err().to_string();
    assert!(reason(buckets(1024, 1 << 20, 64)).contains("small values"));
    assert!(reason(buckets(1, 4096, 1)).contains("--block-slots"));
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    NoNoiseInTheLastKeys,
    OneBucketsPolynomials,
    OneSecret,
}

#[test]
fn each_fault_of_a_batch_is_found_by_its_own_attack_and_a_real_query_by_none() {
    const LINES: u64 = 2 * N as u64;
    let (batch, rng) = (Batch::ANY, &mut SecretRng::insecure_from_seed(4));
    let finders = |query: &Query| {
        let evidence = Evidence {
            columns: LINES,
            query,
            seed: Some(SEED),
            another: None,
        };
        let findings = batch.attack(&evidence).unwrap().into_iter();
        let found = findings.filter(|it| matches!(it.verdict, Verdict::Found { .. }));
        Vec::from_iter(found.map(|it| format!("{}: {}", it.attack, it.verdict)))
    };
    let download = Bytes::new();
    let querier = BatchQuerier::new(
        batch,
        Some(Setup {
            seed: SEED,
            download,
        }),
    )
    .unwrap();
    let real = querier.ask(LINES, &[5, 6, 9000, 77], rng).0;
    assert_eq!(finders(&real), [""; 0]);

    for (fault, attack) in [
        (
            Fault::NoNoiseInTheLastKeys,
            "linear algebra (missing noise)",
        ),
        (
            Fault::OneBucketsPolynomials,
            "bucket differences (shared a_j)",
        ),
        (Fault::OneSecret, "pass differences (reused secret)"),
    ] {
        let (mut head, mut strands) = (Vec::new(), Vec::new());
        for pass in 0..4 {
            let seed = if fault == Fault::OneSecret { 0 } else { pass };
            let secret = RingSecret::draw(&mut SecretRng::insecure_from_seed(seed));
            let is_noisy = fault != Fault::NoNoiseInTheLastKeys || pass < 3;
            let noise = |key: &mut Poly| _ = is_noisy.then(|| add_noise(key, rng));
            head.extend(encrypt_keys(&Public::new(&SEED), &secret, noise));
            for bucket in 0..4 {
                let own = bucket * usize::from(fault != Fault::OneBucketsPolynomials);
                let (public, bits) = (Public::of_bucket(&SEED, own), query_bits(LINES));
                let wanted = if (pass, bucket) == (3, 2) {
                    2500
                } else {
                    LINES
                };
                strands.push(encrypt_words(&public, &secret, bits, LINES, wanted, rng));
            }
        }
        let columns = interleave(query_bits(LINES), &strands);
        let expected = format!("{attack}: found column 2500");
        assert_eq!(finders(&Query { head, columns }), [expected]);
    }
}
