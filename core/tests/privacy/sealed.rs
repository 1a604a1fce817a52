//! A sealed lookup adds one request, which says nothing of the key.

use cbpir_core::{
    Mode,
    keys::{KeyKind, SealKey},
    lookup::{Error, Reply},
    msgpack,
    wire::{Evaluate, ProblemKind},
};

use crate::{
    database::{PROVEN, SEALED, value},
    host::{Client, Event, all_modes, keys},
    operator::refusal,
};

fn evaluations(client: &Client) -> Vec<Evaluate> {
    let events = client.events();
    let requests = events.iter().filter_map(Event::request);
    let requests = requests.filter(|request| request.path == "v1/evaluate");
    requests
        .map(|request| msgpack::decode(request.body.as_ref().unwrap()).unwrap())
        .collect()
}

#[test]
fn every_key_causes_the_same_traffic_in_every_mode() {
    for mode in all_modes() {
        let [kept, others @ ..] = ["7", "3", "4", "new", "absent"].map(|key| {
            let client = Client::of(&SEALED, mode.clone());
            assert_eq!(client.get(key).unwrap(), value(key));
            client.outline()
        });
        assert!(others.iter().all(|other| *other == kept));
    }
}

#[test]
fn it_costs_one_request_and_under_a_kilobyte() {
    let [plain, sealed] = [&PROVEN, &SEALED].map(|database| {
        let client = Client::of(database, Mode::Packed);
        client.get("7").unwrap();
        client.events();
        client.get("7").unwrap();
        let sizes = client.events().into_iter().filter_map(|event| match event {
            Event::Sent {
                request,
                reply_bytes,
            } => Some(request.body.unwrap_or_default().len() + reply_bytes),
            _ => None,
        });
        sizes.collect::<Vec<_>>()
    });
    assert_eq!(sealed[1..], plain);
    assert!(sealed[0] < 300);
}

#[test]
fn a_repeated_key_is_evaluated_again_and_never_looks_the_same() {
    let client = Client::of(&SEALED, Mode::Download);
    client.look_up(&keys(&["7", "7"]));
    client.look_up(&keys(&["7"]));
    let sent = evaluations(&client);
    let elements = sent.iter().flat_map(|it| it.blinded.chunks(32));
    assert_eq!(std::collections::HashSet::<_>::from_iter(elements).len(), 3);
}

#[test]
fn a_lookup_that_starts_again_spends_no_more_quota() {
    let (client, mut has_refused) = (Client::of(&SEALED, Mode::Xpir), false);
    client.tamper(move |request, reply| {
        let refuses = request.path == "v1/retrieve" && !std::mem::replace(&mut has_refused, true);
        Ok(if refuses {
            refusal(ProblemKind::SnapshotGone)
        } else {
            reply
        })
    });
    assert_eq!(client.get("7").unwrap(), value("7"));
    assert_eq!(evaluations(&client).len(), 1);
}

#[test]
fn a_wrong_evaluation_is_an_error_for_any_key_and_no_query_follows() {
    for key in ["7", "absent"] {
        let client = Client::of(&SEALED, Mode::Xpir);
        let other: SealKey = KeyKind::Seal.generate().parse().unwrap();
        client.tamper(move |request, reply| {
            let Some(body) = request
                .body
                .as_ref()
                .filter(|_| request.path == "v1/evaluate")
            else {
                return Ok(reply);
            };
            let Evaluate { blinded, .. } = msgpack::decode(body).unwrap();
            let wrong = other.sealer(Default::default()).evaluate(&blinded).unwrap();
            let body = msgpack::encode(&wrong).into();
            Ok(Reply { body, ..reply })
        });
        assert!(matches!(client.get(key), Err(Error::Protocol(cause)) if cause.contains("proof")));
        assert!(!client.events().iter().any(Event::is_exchange));
    }
}

#[test]
fn a_batch_that_is_larger_than_the_quota_spends_none_of_it() {
    let client = Client::of(&SEALED, Mode::Download);
    client.host().operators[0].borrow_mut().sealed_keys_per_hour = Some(2);
    futures_executor::block_on(client.0.refresh()).unwrap();
    let refused = client.look_up(&keys(&["1", "2", "3"])).remove(0);
    assert!(matches!(refused, Err(Error::Refused(cause)) if cause.contains("2 keys an hour")));
    assert_eq!(evaluations(&client), []);
    assert!(client.look_up(&keys(&["1", "2"])).iter().all(Result::is_ok));
}
