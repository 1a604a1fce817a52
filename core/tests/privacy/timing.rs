//! No request waits for anything that depends on what is wanted or found.

use cbpir_core::{
    Mode,
    lookup::{Options, Target},
    plan::ShapeChoice,
};
use futures_executor::block_on;

use crate::{
    database::{Database, KEYED},
    heap::on_one_thread,
    host::{Client, Event, Recorder, keys, options, querying_modes},
    operator::Operator,
};

/// The steps that the client took, with each run of a retrieval's requests as one.
fn steps(client: &Client) -> Vec<String> {
    let step = |event: Event| match event.request() {
        Some(_) => event.is_exchange().then(|| "Exchanged".into()),
        None => Some(event.outline()),
    };
    let mut steps: Vec<_> = client.events().into_iter().filter_map(step).collect();
    steps.dedup_by(|a, b| a == b && a == "Exchanged");
    steps
}

#[test]
fn all_queries_are_made_before_one_goes_and_all_sessions_end_before_any_decoding() {
    for mode in querying_modes() {
        let host = Recorder::new(|| Operator::serving(&KEYED).in_parts());
        let client = host.connect(options(mode)).unwrap();
        client.look_up(&keys(&["1", "2", "3", "4", "absent", "6"]));
        assert_eq!(
            steps(&client),
            [
                "MadeQueries",
                "Exchanged",
                "Disconnected",
                "Decrypted",
                "SearchedSlots"
            ]
        );
    }
}

#[test]
fn a_batch_too_large_for_one_wave_searches_no_slot_until_the_last() {
    let options = Options {
        shape: ShapeChoice::Dims(vec![4]),
        concurrency: 1.try_into().unwrap(),
        keep_alive: true,
        ..options(Mode::Xpir)
    };
    // Each answer takes 22 MiB, so two fit a wave.
    let client = Recorder::new(|| Operator::serving(&Database::claimed(8, 4 << 20, 2)));
    let client = client.connect(options).unwrap();
    client.look_up(&[0, 1, 2].map(Target::Index));
    let wave = ["MadeQueries", "Exchanged", "Decrypted"];
    assert_eq!(
        steps(&client),
        [&wave[..], &wave, &["SearchedSlots"]].concat()
    );
}

/// Work is measured by the bytes that it allocates, which grow with each row that is decrypted.
#[test]
fn the_work_between_two_waves_is_the_same_whichever_slot_is_wanted() {
    // A query takes 33 MiB, so each lookup is a wave. A group has eight slots, and what the first
    // round makes of one lies across three or four rows of the second.
    let (group, dims) = (8, vec![2, 2700]);
    let database = Database::claimed(group * dims[0] * dims[1], 4096, 1024);
    let options = Options {
        shape: ShapeChoice::Dims(dims),
        concurrency: 1.try_into().unwrap(),
        ..options(Mode::Xpir)
    };
    on_one_thread(|| {
        let client = Recorder::new(|| Operator::serving(&database));
        let client = client.connect(options).unwrap();
        let work_for = |indexes: &[u64]| {
            client.look_up(&Vec::from_iter(indexes.iter().copied().map(Target::Index)));
            client.host().decrypting_bytes.take()
        };
        // No request follows the last wave, so that one does the least, and the slots differ.
        assert_ne!(work_for(&[0]), work_for(&[1]));
        let [first, second, third, _last] = work_for(&[0, 1, 43_199, 0])[..] else {
            panic!("there were not four waves");
        };
        assert_eq!([second, third], [first; 2]);
    });
}

#[test]
fn connections_close_before_a_prepared_lookup_is_decoded_too() {
    for mode in querying_modes() {
        let client = Client::of(&KEYED, mode);
        let prepared = block_on(client.0.prepare(&keys(&["9"])[0])).unwrap();
        let _undecoded = block_on(prepared.send()).unwrap();
        assert_eq!(steps(&client), ["MadeQueries", "Exchanged", "Disconnected"]);
    }
}
