//! Each attack finds the index in a query with its fault, and nothing in a real one.

use super::*;
use crate::audit::{
    Subject,
    Verdict::{self, Found, NothingFound},
};

const COLUMNS: u64 = 2 * N as u64 + 5;
const WANTED: [u64; 4] = [0, N as u64 - 1, N as u64, COLUMNS - 1];

fn verdicts(query: &Query, another: Option<&dyn Fn() -> Query>) -> Vec<Verdict> {
    let evidence = Evidence {
        columns: (query.columns.len() * 8 / 26) as u64,
        query,
        seed: Some(SEED),
        another,
    };
    let findings = Packed.attack(&evidence).unwrap();
    findings.into_iter().map(|found| found.verdict).collect()
}

/// A query whose secret comes from `secret_seed`, and whose keys have noise or not.
fn query(secret_seed: u64, is_noisy: [bool; 2], columns: u64, wanted: u64) -> Query {
    let secret = RingSecret::draw(&mut SecretRng::insecure_from_seed(secret_seed));
    let rng = &mut SecretRng::insecure_from_seed(100 + wanted);
    let (public, mut is_noisy) = (Public::new(&SEED), is_noisy.into_iter());
    let head = encrypt_keys(&public, &secret, |key| {
        if is_noisy.next() == Some(true) {
            add_noise(key, rng);
        }
    });
    let columns = encrypt_columns(&public, &secret, 26, columns, wanted, rng);
    Query { head, columns }
}

fn sound(secret_seed: u64, wanted: u64) -> Query {
    query(secret_seed, [true; 2], COLUMNS, wanted)
}

/// Checks that of the four attacks only this one finds the `column`.
fn assert_found_by(attack: usize, query: &Query, other_seed: u64, column: u64) {
    let another = || sound(other_seed, (column + 1) % COLUMNS);
    let mut expected = vec![NothingFound; 4];
    expected[attack] = Found { column };
    assert_eq!(verdicts(query, Some(&another)), expected);
}

/// A query in which every piece has the same `mask`, and a little noise.
fn masked_by(mask: Poly, wanted: u64) -> Query {
    let mut broken = sound(1, wanted);
    let pieces = (0..3).flat_map(|piece| {
        let (mut b, mut bytes) = (mask, vec![0; N * 26 / 8]);
        add_noise(&mut b, &mut SecretRng::insecure_from_seed(piece));
        if wanted / N as u64 == piece {
            b[wanted as usize % N] = ring::add(b[wanted as usize % N], DELTA);
        }
        ring::pack(26, &b.map(|x| ring::switch(x, 26)), &mut bytes);
        bytes
    });
    broken.columns = pieces.take(broken.columns.len()).collect();
    broken
}

#[test]
fn either_key_without_noise_gives_the_index_away() {
    for wanted in WANTED {
        for is_noisy in [[false, true], [true, false], [false, false]] {
            assert_found_by(0, &query(1, is_noisy, COLUMNS, wanted), 2, wanted);
        }
    }
}

#[test]
fn a_missing_secret_gives_the_index_away() {
    for column in WANTED {
        let found = verdicts(&masked_by([0; N], column), None);
        assert_eq!(found[1], Found { column });
    }
}

#[test]
fn one_polynomial_for_all_pieces_gives_the_index_away() {
    for wanted in WANTED {
        assert_found_by(2, &masked_by(Public::new(&SEED).at(9), wanted), 2, wanted);
    }
}

#[test]
fn a_reused_secret_gives_the_index_away() {
    for wanted in WANTED {
        assert_found_by(3, &sound(1, wanted), 1, wanted);
    }
}

#[test]
fn a_real_query_gives_nothing_away() {
    let mut subjects = Subject::all(Default::default()).into_iter();
    let subject = subjects.find(|subject| subject.spec.name() == "packed");
    let findings = subject.unwrap().trial(None).unwrap().round.findings;
    let found: Vec<_> = findings.into_iter().map(|found| found.verdict).collect();
    assert_eq!(found, vec![NothingFound; 4]);
}

#[test]
fn a_small_query_by_itself_leaves_two_attacks_inconclusive() {
    let found = verdicts(&query(1, [true; 2], 40, 7), None);
    assert_eq!(found[..2], [NothingFound, NothingFound]);
    let is_open = |verdict| matches!(verdict, &Verdict::Inconclusive { .. });
    assert!(found[2..].iter().all(is_open));
}
