//! An operator who lies gets errors from a client that trusts a key, and learns nothing from its traffic.

use std::{sync::LazyLock, time::Duration};

use cbpir_core::{
    DatabaseName, Hash, Mode,
    format::{
        BuiltWith, CHECKSUM_BYTES, KeyRule, Manifest, Role, SlotChecksum, SlotError, Table,
        encode_listed_key,
    },
    keys::{KeyKind, SigningKey, Statement},
    lookup::{Error, Options, Target},
};
use futures_executor::block_on;

use crate::{
    database::{Database, KEYED, PROVEN, value},
    host::{Client, Event, Recorder, all_modes, options, querying_modes, two_operators},
    operator::Operator,
};

/// A key of the base, a changed one, a deleted one and an absent one.
const KEYS: [&str; 4] = ["7", "3", "4", "absent"];

static KEY: LazyLock<SigningKey> = LazyLock::new(new_key);

fn new_key() -> SigningKey {
    KeyKind::Sign.generate().parse().unwrap()
}

fn statement(database: &Database) -> Statement {
    Statement {
        database: DatabaseName::UNNAMED,
        snapshot: Hash::of(&database.manifest.encode()),
        sequence: 10,
        expires: Some(1000),
    }
}

/// Serves `database` with a signature on `statement`.
fn serving(database: &Database, statement: Statement) -> Operator {
    let mut operator = Operator::serving(database);
    operator.signature = Some(KEY.sign(&statement));
    operator
}

fn honest() -> Operator {
    serving(&PROVEN, statement(&PROVEN))
}

fn trusting(mode: Mode) -> Options {
    Options {
        trust: Some(KEY.public()),
        ..options(mode)
    }
}

fn connect(operator: impl Fn() -> Operator, mode: Mode) -> Result<Client, Error> {
    Recorder::new(operator).connect(trusting(mode))
}

/// `database` with its own manifest, and each slot of the base as `forge` leaves it, which is shown
/// the slots before. Every checksum is right.
fn forged(database: &Database, forge: fn(&mut [u8], &[Vec<u8>])) -> Database {
    let (mut forged, base) = (database.clone(), database.manifest.base());
    let room = database.manifest.options().room(&base.layout) as usize;
    let mut before = Vec::new();
    for block in &base.blocks {
        let mut bytes = database.blobs.0[block].to_vec();
        for slot in bytes.chunks_mut(base.layout.slot_size() as usize) {
            let (payload, rest) = slot.split_at_mut(room);
            let (mut checksum, own) = (SlotChecksum::new(before.len() as u64), payload.to_vec());
            forge(payload, &before);
            checksum.update(payload);
            rest[..CHECKSUM_BYTES as usize].copy_from_slice(&checksum.finish());
            before.push(own);
        }
        forged.blobs.0.insert(*block, bytes.into());
    }
    forged
}

fn change_values(payload: &mut [u8], _: &[Vec<u8>]) {
    let mut entries = Vec::new();
    for key in ["7", "absent"] {
        Role::Base.encode_head(KeyRule::text(false).hash(key), Some(5), &mut entries);
        entries.extend(b"false");
    }
    payload.fill(0);
    payload[..entries.len()].copy_from_slice(&entries);
}

fn drop_entries(payload: &mut [u8], _: &[Vec<u8>]) {
    payload.fill(0);
}

fn give_another_slot(payload: &mut [u8], before: &[Vec<u8>]) {
    match before.last() {
        Some(other) => payload.copy_from_slice(other),
        None => payload.fill(0),
    }
}

#[test]
fn every_mode_verifies_each_value_and_each_absence() {
    for mode in all_modes() {
        let client = connect(honest, mode).unwrap();
        for key in KEYS {
            assert_eq!(client.get(key).unwrap(), value(key));
        }
    }
}

#[test]
fn without_proofs_forged_slots_would_deceive() {
    let get = |forge, key| {
        Client::of(&forged(&KEYED, forge), Mode::Xpir)
            .get(key)
            .unwrap()
    };
    assert_eq!(get(change_values, "absent"), Some(b"false".into()));
    assert_eq!(get(drop_entries, "7"), None);
    assert_eq!(get(give_another_slot, "7"), None);
}

#[track_caller]
fn check_wrong(outcome: Result<Option<Vec<u8>>, Error>, fault: &SlotError) {
    match outcome {
        Err(Error::WrongAnswer(cause)) => assert_eq!(cause, fault.to_string()),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_second_operator_that_lies_alone_gives_an_error() {
    let forged = forged(&PROVEN, change_values);
    for key in KEYS {
        let host = Recorder::new(honest);
        host.operators[1].replace(serving(&forged, statement(&PROVEN)));
        let client = host.connect(trusting(two_operators())).unwrap();
        check_wrong(client.get(key), &SlotError::Checksum);
    }
}

#[test]
fn a_forged_key_list_gives_an_error() {
    let list = |database: &Database| {
        let client = connect(|| serving(database, statement(&PROVEN)), Mode::Xpir).unwrap();
        block_on(client.0.keys())
    };
    assert!(list(&PROVEN).unwrap().unwrap().contains(&"7".into()));
    // It is as long as the true list, and lacks the key 7.
    let mut bytes = Vec::new();
    (0..12).for_each(|key| encode_listed_key(&key.to_string().replace('7', "x"), &mut bytes));
    let (mut forged, blob) = (PROVEN.clone(), PROVEN.manifest.base().key_list.unwrap());
    assert_eq!(bytes.len() as u64, blob.bytes);
    forged.blobs.0.insert(blob.hash, bytes.into());
    assert!(matches!(list(&forged), Err(Error::Protocol(_))));
}

#[test]
fn a_forged_slot_gives_an_error_after_the_usual_traffic_and_nothing_follows() {
    for mode in querying_modes() {
        // What is prepared for these comes from the true slots, so other ones decode to noise.
        let fault = match mode {
            Mode::Packed | Mode::Simplepir => SlotError::Checksum,
            _ => SlotError::Unproven,
        };
        let client = connect(honest, mode.clone()).unwrap();
        client.get("7").unwrap();
        let usual = client.outline();
        for forge in [change_values, drop_entries, give_another_slot] {
            let forged = forged(&PROVEN, forge);
            for key in KEYS {
                let liar = || serving(&forged, statement(&PROVEN));
                let client = connect(liar, mode.clone()).unwrap();
                check_wrong(client.get(key), &fault);
                assert_eq!(client.outline(), usual);
            }
        }
    }
}

#[test]
fn a_forged_index_mask_or_block_gives_an_error_before_any_query() {
    let base = PROVEN.manifest.base();
    let (index, mask) = (
        base.index.unwrap().blob,
        base.preparation("packed").unwrap().download,
    );
    for (hash, mode) in [
        (index.hash, Mode::Packed),
        (mask.hash, Mode::Packed),
        (base.blocks[0], Mode::Download),
    ] {
        let mut forged = PROVEN.clone();
        let bytes = forged.blobs.0[&hash].iter().map(|byte| byte ^ 1).collect();
        forged.blobs.0.insert(hash, bytes);
        let outlines = KEYS.map(|key| {
            let client = connect(|| serving(&forged, statement(&PROVEN)), mode.clone()).unwrap();
            assert!(matches!(client.get(key), Err(Error::Protocol(_))));
            let events = client.events();
            assert!(!events.iter().any(Event::is_exchange));
            Vec::from_iter(events.iter().map(Event::outline))
        });
        assert!(outlines.iter().all(|outline| *outline == outlines[0]));
    }
}

/// The same blobs under a manifest of these tables.
fn relisted(options: BuiltWith, tables: Vec<Table>) -> Database {
    Database {
        manifest: Manifest::new(*PROVEN.manifest.contents(), options, tables).unwrap(),
        blobs: PROVEN.blobs.clone(),
    }
}

type Liar = Box<dyn Fn() -> Operator>;

/// Each way to offer a snapshot that the publisher does not stand for, and what the error says.
fn liars() -> Vec<(Liar, &'static str)> {
    let (manifest, genuine) = (&PROVEN.manifest, statement(&PROVEN));
    let without_changes = relisted(manifest.options().clone(), vec![manifest.base().clone()]);
    let mut tables = manifest.tables().to_vec();
    tables[1].roots.reverse();
    let other_roots = relisted(manifest.options().clone(), tables);
    let (other_name, other_key) = ("other".parse().unwrap(), new_key().sign(&genuine));
    let signed_by = |signature| {
        move || {
            let mut operator = honest();
            operator.signature = signature;
            operator
        }
    };
    let stating = |statement| signed_by(Some(KEY.sign(&statement)));
    let mut renamed = other_key;
    renamed.key = KEY.public();
    let rival = without_changes.clone();
    vec![
        (
            Box::new(move || serving(&without_changes, genuine)),
            "not one for",
        ),
        (
            Box::new(move || serving(&other_roots, genuine)),
            "not one for",
        ),
        (
            Box::new(stating(Statement {
                database: other_name,
                ..genuine
            })),
            "not one for",
        ),
        (Box::new(signed_by(Some(other_key))), "another key"),
        (Box::new(signed_by(Some(renamed))), "not one for"),
        (Box::new(signed_by(None)), "not signed"),
        (
            Box::new(|| serving(&KEYED, statement(&KEYED))),
            "not signed",
        ),
        (
            Box::new(stating(Statement {
                expires: Some(0),
                sequence: 11,
                ..genuine
            })),
            "expired",
        ),
        (
            Box::new(stating(Statement {
                sequence: 9,
                ..genuine
            })),
            "newer",
        ),
        (
            Box::new(move || serving(&rival, statement(&rival))),
            "same sequence",
        ),
    ]
}

#[track_caller]
fn check_refused<T>(outcome: Result<T, Error>, words: &str) {
    match outcome {
        Err(Error::Untrusted(cause)) => assert!(cause.contains(words), "{cause}"),
        other => panic!("{words}: {:?}", other.map(drop)),
    }
}

#[test]
fn a_snapshot_that_the_publisher_does_not_stand_for_is_refused_and_nothing_follows() {
    for (liar, words) in liars() {
        let client = connect(honest, Mode::Xpir).unwrap();
        client.events();
        // Another id for the store must not make the client forget what it has seen.
        client.host().operators[0].replace(liar());
        for key in KEYS {
            client
                .host()
                .clock
                .update(|now| now + Duration::from_secs(2));
            check_refused(client.get(key), words);
            let events = client.events();
            let mut paths = events.iter().filter_map(Event::request).map(|it| &*it.path);
            assert!(paths.next() == Some("v1/info") && paths.next().is_none());
        }
        let mut new_client = Recorder::new(liar);
        new_client.marks = client.host().marks.clone();
        check_refused(new_client.connect(trusting(Mode::Xpir)), words);
    }
}

#[test]
fn a_signature_expires_under_a_running_client_and_a_renewal_revives_it() {
    let lasting = Options {
        max_age: Duration::MAX,
        ..trusting(Mode::Xpir)
    };
    let client = Recorder::new(honest).connect(lasting).unwrap();
    client.host().clock.set(Duration::from_secs(999));
    assert_eq!(client.get("7").unwrap(), value("7"));
    client.host().clock.set(Duration::from_secs(1000));
    check_refused(client.get("7"), "expired");
    let renewed = Statement {
        sequence: 11,
        expires: None,
        ..statement(&PROVEN)
    };
    client.host().operators[0].borrow_mut().signature = Some(KEY.sign(&renewed));
    assert_eq!(client.get("7").unwrap(), value("7"));
    assert_eq!(client.host().marks.borrow().len(), 1);
}

/// Has the operator offer the same data under this `number` and `sequence`, from the same store.
fn offer(client: &Client, number: u64, sequence: u64) {
    let mut operator = client.host().operators[0].borrow_mut();
    let statement = Statement {
        sequence,
        ..statement(&PROVEN)
    };
    (operator.number, operator.signature) = (number, Some(KEY.sign(&statement)));
}

fn get_after(client: &Client, seconds: u64) -> Result<Option<Vec<u8>>, Error> {
    client
        .host()
        .clock
        .update(|now| now + Duration::from_secs(seconds));
    client.get("7")
}

#[test]
fn a_running_client_leaves_its_snapshot_once_another_has_seen_a_newer_one() {
    let client = connect(honest, Mode::Xpir).unwrap();
    let mut other = Recorder::new(honest);
    other.marks = client.host().marks.clone();
    let other = other.connect(trusting(Mode::Xpir)).unwrap();
    offer(&other, 2, 11);
    get_after(&other, 2).unwrap();
    // Its own operator says that nothing has changed.
    check_refused(get_after(&client, 2), "newer");
    check_refused(get_after(&client, 0), "newer");
    offer(&client, 2, 11);
    get_after(&client, 0).unwrap();
}

#[test]
fn an_operator_that_lags_for_long_does_not_bring_an_older_snapshot_back() {
    let client = connect(honest, Mode::Xpir).unwrap();
    offer(&client, 2, 11);
    get_after(&client, 2).unwrap();
    offer(&client, 1, 10);
    get_after(&client, 2).unwrap();
    for seconds in [60, 2] {
        check_refused(get_after(&client, seconds), "newer");
    }
    offer(&client, 2, 11);
    get_after(&client, 2).unwrap();
}

#[test]
fn queries_that_were_prepared_before_the_expiry_are_not_sent_after_it() {
    let client = connect(honest, Mode::Xpir).unwrap();
    let prepared = block_on(client.0.prepare(&Target::Key("7".into()))).unwrap();
    client.host().clock.set(Duration::from_secs(1000));
    check_refused(block_on(prepared.send()), "expired");
    assert!(!client.events().iter().any(Event::is_exchange));
}
