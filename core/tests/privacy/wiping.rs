//! No block goes back to the allocator with a secret in it.
//!
//! The tests know no scheme's types. They count as secret all that the generator gave, and all that
//! stays on the heap once a query is made, unless the query itself shows it. Copies on the stack, and
//! values that are only derived from a secret, are beyond them.

use std::collections::HashSet;

use cbpir_core::{
    Layout, SchemeSpec, SecretRng, Shape,
    plan::Plan,
    schemes::{InMemory, Query, cbcpir},
};
use rand::Rng;

use crate::{
    heap::{on_one_thread, watch},
    host::small_code,
};

/// The bytes that must match for a copy to count: as many as a generator's key has.
const PIECE: usize = 32;
/// A smaller block that is kept holds only addresses and lengths.
const SMALLEST_KEY: usize = 256;

const COLUMNS: u64 = 16;
const WANTED: u64 = 5;

fn generator() -> SecretRng {
    SecretRng::insecure_from_seed(1)
}

fn pieces(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.windows(PIECE).step_by(size_of::<u32>())
}

/// Counts the freed blocks that hold a secret, from the start of `ask` to the end of `finish`.
fn unwiped_blocks<S>(
    ask: impl Fn(&mut SecretRng) -> (Vec<Query>, S),
    finish: impl FnOnce(S),
) -> usize {
    // The first query also computes tables that are public, and stay.
    ask(&mut SecretRng::from_os());
    let ((queries, secret), asking) = watch(|| ask(&mut generator()));
    let ((), finishing) = watch(|| finish(secret));

    let sent = queries.iter().flat_map(|one| [&one.head, &one.columns]);
    let public: HashSet<_> = sent.flat_map(|bytes| pieces(bytes)).collect();
    let is_random = |piece: &[u8]| piece.iter().collect::<HashSet<_>>().len() > PIECE / 2;
    let is_secret = |piece: &&[u8]| is_random(piece) && !public.contains(piece);
    let keys = asking.kept.iter().filter(|key| key.len() >= SMALLEST_KEY);
    let mut secrets: HashSet<_> = keys.flat_map(|key| pieces(key)).filter(is_secret).collect();
    assert!(!secrets.is_empty(), "no key was found on the heap");
    let mut drawn = vec![0; 1 << 17];
    generator().fill_bytes(&mut drawn);
    secrets.extend(pieces(&drawn).filter(is_secret));

    let freed = asking.freed.iter().chain(&finishing.freed);
    freed
        .filter(|block| pieces(block).any(|piece| secrets.contains(piece)))
        .count()
}

#[test]
fn every_scheme_wipes_its_secrets_whether_or_not_an_answer_comes() {
    let layout = Layout::new(COLUMNS, 4096, COLUMNS).unwrap();
    let table = vec![7; layout.bytes() as usize];
    on_one_thread(|| {
        for spec in SchemeSpec::all(small_code()) {
            let plan = Plan::new(layout, spec, Shape::covering(&layout, 1, &[])).unwrap();
            let blocks = [Vec::from_iter(0..plan.blocks())];
            let server = InMemory::new(plan, &table).unwrap();
            let querier = match spec {
                SchemeSpec::Cbcpir { params, .. } => cbcpir::querier(params, Default::default()),
                _ => server.querier().unwrap(),
            };
            let ask = |rng: &mut SecretRng| {
                let (query, secret) = querier.query(COLUMNS, WANTED, rng);
                (vec![query], secret)
            };
            // The generator is seeded, so this is the query that will be watched.
            let answer = server.answer(&ask(&mut generator()).0[0], &blocks).unwrap();
            let dropped = unwiped_blocks(ask, drop);
            let decoded = unwiped_blocks(ask, |secret| {
                assert_eq!(secret.decode(&answer, 0..4096).unwrap(), [7; 4096]);
            });
            let refused = unwiped_blocks(ask, |secret| {
                secret.decode(&[0], 0..4096).unwrap_err();
            });
            assert_eq!((dropped, decoded, refused), (0, 0, 0), "{spec}");
        }
    });
}

#[test]
fn a_query_for_two_operators_wipes_its_mask_and_both_keys() {
    let ask = |rng: &mut SecretRng| {
        let (first, second, secret) = cbcpir::split_query(small_code(), COLUMNS, WANTED, rng);
        (vec![first, second], secret)
    };
    on_one_thread(|| assert_eq!(unwiped_blocks(ask, drop), 0));
}

#[test]
fn a_key_in_a_plain_vector_and_what_it_was_made_from_are_both_found() {
    let ask = |rng: &mut SecretRng| {
        let mut drawn = vec![0; SMALLEST_KEY];
        rng.fill_bytes(&mut drawn);
        (Vec::new(), Vec::from_iter(drawn.iter().map(|byte| !byte)))
    };
    assert_eq!(unwiped_blocks(ask, drop), 2);
}
