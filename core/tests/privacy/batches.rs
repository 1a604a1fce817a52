//! What an operator sees of a batch follows from the number of its keys alone.

use std::sync::LazyLock;

use aes::{
    Aes128Enc,
    cipher::{BlockCipherEncrypt, KeyInit},
};
use cbpir_core::{
    Mode,
    lookup::{Error, Options, Target},
    wire::ProblemKind,
};

use crate::{
    database::{Database, SEALED, value},
    host::{Client, Recorder, keys, options},
    operator::{Operator, refusal},
};

/// Sealed, with proofs, and behind a table of changes.
static KEYED: LazyLock<Database> = LazyLock::new(|| SEALED.with_batches());

fn client(database: &Database, body_bytes: u64, options: Options) -> Client {
    let operator = || {
        let mut operator = Operator::serving(database);
        operator.capacity.body_bytes = body_bytes;
        operator
    };
    Recorder::new(operator).connect(options).unwrap()
}

#[test]
fn its_traffic_and_its_steps_are_the_same_however_keys_repeat_change_or_lack() {
    let batches = [
        ["0", "1", "2", "9", "11"],
        ["7"; 5],
        ["3", "4", "new", "4", "5"],
        ["a", "b", "c", "d", "e"],
    ];
    // The smaller bodies admit two passes, so the keys take three queries.
    for (body_bytes, queries) in [(u64::MAX, 1), (60_000, 3)] {
        let [first, others @ ..] = batches.map(|batch| {
            let client = client(&KEYED, body_bytes, options(Mode::Batch));
            for (key, found) in batch.iter().zip(client.look_up(&keys(&batch))) {
                assert!(found.unwrap() == value(key), "{key}");
            }
            client.outline()
        });
        assert!(others.iter().all(|other| *other == first), "{first:#?}");
        let count = |word| first.iter().filter(|event| event.contains(word)).count();
        assert_eq!([count("MadeQueries"), count("v1/retrieve")], [queries; 2]);
        assert_eq!(
            first[first.len() - 3..],
            ["Disconnected", "Decrypted", "SearchedSlots"]
        );
    }
}

#[test]
fn a_table_of_changes_is_asked_key_by_key_and_a_failure_among_those_loses_no_key() {
    let database = Database::with_many_changes().with_batches();
    let [first, second] = [["1", "3", "4", "new", "x"], ["7"; 5]].map(|batch| {
        let options = Options {
            concurrency: 1.try_into().unwrap(),
            ..options(Mode::Batch)
        };
        let (client, mut queries) = (client(&database, u64::MAX, options), 0);
        client.tamper(move |request, reply| {
            queries += usize::from(request.path == "v1/retrieve");
            let fails = request.path == "v1/retrieve" && queries == 4;
            Ok(if fails {
                refusal(ProblemKind::UnknownSession)
            } else {
                reply
            })
        });
        for (key, found) in batch.iter().zip(client.look_up(&keys(&batch))) {
            assert!(found.unwrap() == value(key), "{key}");
        }
        client.outline()
    });
    assert_eq!(first, second);
    // A batch and three keys, of which one fails. Then a new batch, and the three keys that are left.
    assert_eq!(
        first.iter().filter(|it| it.contains("v1/retrieve")).count(),
        8
    );

    let thrifty = Options {
        max_bytes: 300_000,
        ..options(Mode::Batch)
    };
    let refused = client(&database, u64::MAX, thrifty)
        .look_up(&keys(&["1"; 5]))
        .remove(0);
    assert!(
        refused
            .unwrap_err()
            .to_string()
            .contains("queries of this batch")
    );
}

/// The buckets of `slot` among two, as the protocol page gives them.
fn buckets_of(slot: u64) -> [u64; 2] {
    let key = blake3::derive_key("cbpir v1 batch buckets", &[0; 32]);
    let mut block = (u128::from(slot / 2) << 64).to_be_bytes().into();
    Aes128Enc::new(key.first_chunk::<16>().unwrap().into()).encrypt_block(&mut block);
    // The second draw swaps the line's two slots if it is even.
    [8, 12].map(|at| (slot + 1 + u64::from(block[at])) % 2)
}

#[test]
fn an_overflow_is_an_error_after_the_same_traffic_as_any_other_batch() {
    const KEYS: usize = 40;
    let database = Database::slots(240).with_batches();
    let look_up = |slots: &mut dyn Iterator<Item = u64>| {
        let client = client(&database, u64::MAX, options(Mode::Batch));
        let outcomes = client.look_up(&Vec::from_iter(slots.take(KEYS).map(Target::Slot)));
        assert_eq!(outcomes.len(), KEYS);
        let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
        (client.outline(), errors)
    };
    let (usual, no_errors) = look_up(&mut (0..));
    let (crowded, errors) = look_up(&mut (0..240).filter(|&slot| buckets_of(slot) == [1, 0]));
    assert_eq!(crowded, usual);
    assert!(no_errors.is_empty() && (1..KEYS / 2).contains(&errors.len()));
    for error in errors {
        assert!(matches!(error, Error::WrongAnswer(cause) if cause.contains("no room")));
    }
}
