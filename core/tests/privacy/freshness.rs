//! The client asks for news by the clock alone, and never goes back to an older snapshot.

use std::time::Duration;

use cbpir_core::{
    Mode,
    format::random_record,
    lookup::{Error, Options, Target},
};

use crate::{
    database::{Database, KEYED, RECORD_SIZE},
    host::{Client, Event, Recorder, options, two_operators},
    operator::Operator,
};

fn serve(client: &Client, number: u64, database: Database) {
    let mut operator = client.host().operators[0].borrow_mut();
    (operator.number, operator.database) = (number, database);
}

fn wait(client: &Client, millis: u64) {
    let clock = &client.host().clock;
    clock.set(clock.get() + Duration::from_millis(millis));
}

fn record(seed: u64) -> Option<Vec<u8>> {
    Some(random_record(seed, 5, RECORD_SIZE))
}

#[test]
fn info_is_read_again_once_it_is_a_second_old_and_then_costs_no_body() {
    let client = Client::of(&Database::records(1), Mode::Download);
    client.get_index(5).unwrap();
    client.events();
    let replies_after = |millis| {
        wait(&client, millis);
        client.get_index(5).unwrap();
        let size = |event| match event {
            Event::Sent { reply_bytes, .. } => Some(reply_bytes),
            _ => None,
        };
        client
            .events()
            .into_iter()
            .filter_map(size)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [1000, 1, 1000].map(replies_after),
        [vec![], vec![0], vec![]]
    );
}

#[test]
fn an_update_is_seen_without_a_refusal_and_a_lagging_coordinator_does_not_undo_it() {
    let client = Client::of(&Database::records(1), Mode::Download);
    assert!(client.get_index(5).unwrap() == record(1));
    for (number, seed, expected) in [(2, 2, 2), (1, 1, 2), (3, 1, 1)] {
        serve(&client, number, Database::records(seed));
        wait(&client, 1001);
        assert!(
            client.get_index(5).unwrap() == record(expected),
            "at number {number}"
        );
    }
}

#[test]
fn a_table_that_outlives_its_snapshot_is_not_downloaded_again() {
    let base = KEYED.manifest.base().clone();
    let before = Database::of(
        *KEYED.manifest.contents(),
        vec![base.clone()],
        KEYED.blobs.clone(),
    );
    let client = Client::of(&before, Mode::Download);
    assert!(client.get("4").unwrap().is_some());
    client.events();
    serve(&client, 2, KEYED.clone());
    wait(&client, 1001);
    assert!(client.get("4").unwrap().is_none());
    let paths = client.outline().concat();
    assert!(
        base.blobs()
            .iter()
            .all(|blob| !paths.contains(&blob.hash.to_string()))
    );
}

#[test]
fn a_batch_is_answered_from_one_snapshot() {
    let options = Options {
        concurrency: 1.try_into().unwrap(),
        ..options(Mode::Xpir)
    };
    let client = Recorder::new(|| Operator::serving(&Database::records(1)))
        .connect(options)
        .unwrap();
    let mut newer = Operator::serving(&Database::records(2));
    (newer.store, newer.number) = (client.host().operators[0].borrow().store, 2);
    // The first lookup is answered, and then the newer snapshot takes the older one's place.
    let mut requests = 0;
    client.tamper(move |request, reply| {
        requests += 1;
        Ok(if requests == 1 {
            reply
        } else {
            newer.reply(request)
        })
    });
    let values = client.look_up(&[5, 5, 5].map(Target::Index));
    assert!(values.into_iter().all(|value| value.unwrap() == record(2)));
}

#[test]
fn two_operators_need_the_same_tables_and_may_differ_in_what_else_they_built() {
    let connect = |second: Database| {
        let mut host = Recorder::new(|| Operator::serving(&KEYED));
        host.operators[1].get_mut().database = second;
        host.connect(options(two_operators()))
    };
    let bare = KEYED.with_tables(|table| (table.preparations, table.key_list) = (Vec::new(), None));
    assert_ne!(bare.manifest, KEYED.manifest);
    assert_eq!(
        connect(bare).unwrap().get("new").unwrap(),
        Some("new".into())
    );
    assert!(matches!(
        connect(Database::records(1)),
        Err(Error::Refused(_))
    ));
}

#[test]
fn an_older_snapshot_is_taken_once_nothing_else_was_offered_for_a_minute() {
    let client = Client::of(&Database::records(1), Mode::Download);
    // The newer one is seen again in between, so the minute starts anew.
    for (number, seed, millis, expected) in [
        (5, 2, 1001, 2),
        (1, 1, 1001, 2),
        (5, 2, 59_000, 2),
        (1, 1, 2000, 2),
        (1, 1, 59_000, 2),
        (1, 1, 1001, 1),
    ] {
        serve(&client, number, Database::records(seed));
        wait(&client, millis);
        assert!(
            client.get_index(5).unwrap() == record(expected),
            "{number} after {millis} ms"
        );
    }
}
