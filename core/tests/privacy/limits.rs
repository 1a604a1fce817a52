//! What a server states is checked against the client's own limits before anything is fetched.

use cbpir_core::{
    Mode,
    format::Blob,
    lookup::{Error, Options, Reply, Target},
};
use futures_executor::block_on;

use crate::{
    database::{Database, KEYED},
    heap,
    host::{Client, Event, Recorder, all_modes, options},
    operator::Operator,
};

fn has_sent_nothing(client: &Client) -> bool {
    client
        .events()
        .iter()
        .filter_map(Event::request)
        .all(|request| request.path == "v1/info")
}

#[test]
fn a_retrieval_or_a_download_past_the_limit_is_refused_unsent() {
    let huge = Database::claimed(1 << 20, 1 << 30, 16);
    for mode in all_modes() {
        let options = Options {
            max_bytes: 1 << 30,
            ..options(mode)
        };
        let client = Recorder::new(|| Operator::serving(&huge))
            .connect(options)
            .unwrap();
        assert!(matches!(client.get_index(0), Err(Error::Plan(_))));
        assert!(has_sent_nothing(&client));
    }
}

#[test]
fn a_batch_whose_slots_would_not_fit_is_refused_unsent() {
    let client = Client::of(&Database::claimed(64, 8 << 20, 8), Mode::Xpir);
    let outcomes = client.look_up(&vec![Target::Index(0); 513]);
    assert!(
        outcomes[0]
            .as_ref()
            .unwrap_err()
            .to_string()
            .contains("memory for the slots of this batch")
    );
    assert!(has_sent_nothing(&client));
}

#[test]
fn keys_that_would_not_fit_are_refused_before_they_are_made() {
    // Each zero is an empty key. Both tables get this list.
    let list = vec![0; 1 << 18];
    let mut hostile = KEYED.with_tables(|table| table.key_list = Some(Blob::of(&list)));
    hostile.blobs.0.insert(Blob::of(&list).hash, list.into());
    let keys_within = |max_bytes| {
        let options = Options {
            max_bytes,
            ..Options::default()
        };
        let host = Recorder::new(|| Operator::serving(&hostile));
        let (client, before) = (host.connect(options).unwrap(), heap::allocated());
        (block_on(client.0.keys()), heap::allocated() - before)
    };
    let is_refused = |outcome| matches!(outcome, Err(Error::Plan(_)));

    let (outcome, allocated) = keys_within(4 << 20);
    assert!(is_refused(outcome) && allocated < 4 << 20);
    // One list fits, and two do not.
    assert!(is_refused(keys_within(24 << 20).0));
    assert!(keys_within(48 << 20).0.is_ok());
}

#[test]
fn a_download_of_another_size_than_its_shape_gives_is_refused() {
    let padded = KEYED.with_tables(|table| {
        table
            .preparations
            .iter_mut()
            .for_each(|one| one.download.bytes += 1)
    });
    for mode in all_modes() {
        if mode
            .spec()
            .is_some_and(|spec| spec.scheme().preparer().is_some())
        {
            let client = Client::of(&padded, mode);
            assert!(
                client
                    .get("1")
                    .unwrap_err()
                    .to_string()
                    .contains("does not fit its shape")
            );
            assert!(client.queries().is_empty());
        }
    }
}

#[test]
fn an_index_that_does_not_match_its_hash_is_refused_before_any_query() {
    let client = Client::of(&KEYED, Mode::Xpir);
    client.tamper(|_, reply| {
        Ok(Reply {
            body: vec![63; reply.body.len()].into(),
            ..reply
        })
    });
    assert!(
        client
            .get("1")
            .unwrap_err()
            .to_string()
            .contains("does not match its hash")
    );
    assert!(client.queries().is_empty());
}
