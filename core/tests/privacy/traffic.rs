//! All that an operator sees depends on public facts alone.

use std::collections::BTreeSet;

use cbpir_core::{
    Mode,
    format::{LocateError, random_record},
    lookup::{Error, Method, Options, Party, Target},
    msgpack,
    plan::ShapeChoice,
    wire::Retrieve,
};
use futures_executor::block_on;

use crate::{
    database::{Database, KEYED, RECORD_SIZE, RECORDS, value},
    host::{Client, Event, Recorder, all_modes, keys, options, querying_modes},
    operator::Operator,
};

/// What a new client does to look up these `keys`, whose values it must get right.
fn outline_of(operator: impl Fn() -> Operator, options: &Options, wanted: &[&str]) -> Vec<String> {
    let client = Recorder::new(operator).connect(options.clone()).unwrap();
    for (key, found) in wanted.iter().zip(client.look_up(&keys(wanted))) {
        assert!(
            found.unwrap() == value(key),
            "{key} with {:?}",
            options.mode
        );
    }
    client.outline()
}

#[test]
fn a_kept_a_changed_a_deleted_an_added_and_an_absent_key_cause_the_same_traffic() {
    for options in all_modes().into_iter().map(options) {
        let [kept, others @ ..] = ["0", "11", "3", "4", "new", "absent"]
            .map(|key| outline_of(|| Operator::serving(&KEYED), &options, &[key]));
        assert!(
            others.iter().all(|other| *other == kept),
            "{kept:#?} {others:#?}"
        );
    }
}

#[test]
fn a_session_fetches_every_part_whichever_holds_the_slot() {
    let in_rounds = Options {
        shape: ShapeChoice::Rounds(2),
        ..options(Mode::Xpir)
    };
    let grouped = Options {
        shape: ShapeChoice::Dims(vec![3]),
        ..options(Mode::Xpir)
    };
    for options in [in_rounds, grouped] {
        let [first, others @ ..] = ["0", "1", "2", "5", "absent"]
            .map(|key| outline_of(|| Operator::serving(&KEYED).in_parts(), &options, &[key]));
        assert!(
            first.iter().any(|event| event.contains("/answer/1")),
            "{first:#?}"
        );
        assert!(others.iter().all(|other| *other == first));
    }
}

#[test]
fn small_bodies_do_not_tell_a_present_key_from_an_absent_one() {
    for options in all_modes().into_iter().map(options) {
        let in_parts = || Operator::serving(&KEYED).in_parts();
        let [present, absent] = ["7", "absent"].map(|key| outline_of(in_parts, &options, &[key]));
        assert_eq!(present, absent);
    }
}

#[test]
fn batches_of_one_size_cause_the_same_traffic_however_their_keys_repeat() {
    for options in all_modes().into_iter().map(options) {
        let [distinct, equal, absent] = [["1", "3", "9"], ["7"; 3], ["4", "x", "y"]]
            .map(|batch| outline_of(|| Operator::serving(&KEYED), &options, &batch));
        assert!(
            distinct == equal && distinct == absent,
            "{:?}",
            options.mode
        );
    }
}

#[test]
fn an_index_out_of_range_causes_the_usual_traffic_and_then_fails() {
    let records = Database::records(1);
    for mode in [Mode::Xpir, Mode::Download] {
        let outline = |batch: [u64; 2]| {
            let client = Client::of(&records, mode.clone());
            for (index, outcome) in batch
                .into_iter()
                .zip(client.look_up(&batch.map(Target::Index)))
            {
                match outcome {
                    Ok(record) => assert!(record == Some(random_record(1, index, RECORD_SIZE))),
                    Err(Error::Target(LocateError::OutOfRange { .. })) => assert!(index >= RECORDS),
                    Err(error) => panic!("{error}"),
                }
            }
            client.outline()
        };
        let usual = outline([5, RECORDS - 1]);
        assert!(
            [[RECORDS, 5], [5, u64::MAX], [RECORDS; 2]]
                .map(outline)
                .iter()
                .all(|seen| *seen == usual)
        );
    }
}

#[test]
fn every_table_is_asked_whole_and_no_request_names_a_block() {
    for mode in querying_modes() {
        let opens = |key| {
            let client = Client::of(&KEYED, mode.clone());
            client.get(key).unwrap();
            let events = client.events();
            let requests = events.iter().filter_map(Event::request);
            let posts = requests
                .filter(|request| (request.to, request.method) == (Party::Main, Method::Post));
            let open = |body| msgpack::decode::<Retrieve>(body).unwrap().split().0;
            posts
                .map(|request| open(request.body.as_ref().unwrap()))
                .collect::<Vec<_>>()
        };
        let tables = KEYED.manifest.tables().iter().map(|table| table.id);
        assert!(opens("3").iter().map(|open| open.table).eq(tables));
        assert_eq!(opens("3"), opens("8"));
    }
}

#[test]
fn downloading_fetches_every_block_once_and_then_sends_nothing() {
    let client = Client::of(&KEYED, Mode::Download);
    client.get("5").unwrap();
    let events = client.events();
    let fetched: BTreeSet<_> = events
        .iter()
        .filter_map(Event::request)
        .map(|request| &request.path)
        .collect();
    let mut blocks = KEYED
        .manifest
        .tables()
        .iter()
        .flat_map(|table| &table.blocks);
    assert!(blocks.all(|hash| fetched.contains(&format!("v1/blobs/{hash}"))));
    assert!(client.get("9").unwrap() == value("9"));
    assert!(
        client
            .events()
            .iter()
            .all(|event| event.request().is_none())
    );
}

#[test]
fn the_key_list_follows_the_changes() {
    let listed = block_on(Client::of(&KEYED, Mode::Auto).0.keys())
        .unwrap()
        .unwrap();
    assert_eq!(listed.join(" "), "0 1 10 11 2 3 5 6 7 8 9 new");
}
