//! The client asks again because of the network or the server, and never because of a result.

use std::collections::HashSet;

use cbpir_core::{
    Mode,
    lookup::{Error, Fault, Method, Options, Reply, Request, Target},
    wire::{AFFINITY_HEADER, ProblemKind},
};
use futures_executor::block_on;

use crate::{
    database::{Database, KEYED, value},
    host::{Client, Event, Recorder, keys, options, querying_modes},
    operator::{Operator, header, refusal},
};

/// Runs `change` on the reply to the `nth` retrieval in one request, counting from 1.
fn at_retrieval(
    nth: u32,
    change: impl Fn(Reply) -> Reply,
) -> impl FnMut(&Request, Reply) -> Result<Reply, Fault> {
    let mut seen = 0;
    move |request, reply| {
        let is_retrieval = request.path == "v1/retrieve";
        seen += u32::from(is_retrieval);
        Ok(if is_retrieval && seen == nth {
            change(reply)
        } else {
            reply
        })
    }
}

#[test]
fn a_wrong_answer_from_any_table_is_reported_and_changes_no_traffic() {
    let spoil = |reply: Reply| {
        let mut body = reply.body.to_vec();
        body[20..].iter_mut().for_each(|byte| *byte ^= 0x55);
        Reply {
            body: body.into(),
            ..reply
        }
    };
    let batch = keys(&["3", "7"]);
    for mode in querying_modes() {
        let honest = Client::of(&KEYED, mode.clone());
        honest.look_up(&batch);
        let usual = honest.outline();
        for nth in [1, 2] {
            let client = Client::of(&KEYED, mode.clone());
            client.tamper(at_retrieval(nth, spoil));
            let outcomes = client.look_up(&batch);
            assert!(
                matches!(&outcomes[..], [Err(Error::WrongAnswer(_)), Ok(found)] if *found == value("7"))
            );
            assert_eq!(client.outline(), usual);
        }
    }
}

#[test]
fn after_a_network_fault_the_same_bytes_go_again() {
    let host = Recorder::new(|| Operator::serving(&KEYED).in_parts());
    let client = host.connect(options(Mode::Xpir)).unwrap();
    client.events();
    // The operator in memory would take a repeated part for a further one.
    let may_be_lost = |request: &Request| request.method != Method::Put;
    // A download belongs to no session, so its next try may go to another coordinator.
    let lasting_part = |request: &Request| {
        let mut request = request.clone();
        if request.path.starts_with("v1/blobs/") {
            request.headers.retain(|(name, _)| *name != AFFINITY_HEADER);
        }
        request
    };
    let mut lost = Vec::new();
    client.tamper(move |request, reply| {
        if may_be_lost(request) && !lost.contains(&lasting_part(request)) {
            lost.push(lasting_part(request));
            return Err(Fault::Network("lost".into()));
        }
        Ok(reply)
    });
    assert!(client.get("9").unwrap() == value("9"));
    let events = client.events();
    let sent: Vec<_> = events
        .iter()
        .filter_map(Event::request)
        .filter(|request| may_be_lost(request))
        .map(lasting_part)
        .collect();
    let goes_twice = |request| sent.iter().filter(|&other| other == request).count() == 2;
    assert!(sent.len() > 10 && sent.iter().all(goes_twice));
}

#[test]
fn a_query_that_was_lost_or_found_the_server_busy_goes_again_unchanged() {
    let lost = |_| Reply {
        status: 502,
        body: Default::default(),
    };
    for change in [lost, |_| refusal(ProblemKind::Busy)] {
        let client = Client::of(&KEYED, Mode::Xpir);
        client.tamper(at_retrieval(2, change));
        assert!(client.get("9").unwrap() == value("9"));
        let queries = client.queries();
        assert!(queries.len() == 3 && queries[1] == queries[2]);
    }
}

#[test]
fn when_the_snapshot_has_gone_the_lookup_starts_again_three_times_with_fresh_secrets() {
    let client = Client::of(&KEYED, Mode::Xpir);
    client.tamper(|request, reply| match request.path.as_str() {
        "v1/retrieve" => Ok(refusal(ProblemKind::SnapshotGone)),
        _ => Ok(reply),
    });
    assert_eq!(
        client.get("1").unwrap_err().problem(),
        Some(ProblemKind::SnapshotGone)
    );
    let queries = client.queries();
    assert_eq!(
        (queries.len(), queries.iter().collect::<HashSet<_>>().len()),
        (4, 4)
    );
}

#[test]
fn a_lost_session_costs_a_batch_only_the_lookup_that_it_belonged_to() {
    let options = Options {
        concurrency: 1.try_into().unwrap(),
        ..options(Mode::Xpir)
    };
    let client = Recorder::new(|| Operator::serving(&KEYED))
        .connect(options)
        .unwrap();
    // Each lookup asks two tables, so this is the second lookup's last retrieval.
    client.tamper(at_retrieval(4, |_| refusal(ProblemKind::UnknownSession)));
    let batch = ["1", "2", "3"];
    assert!(
        client
            .look_up(&keys(&batch))
            .into_iter()
            .map(Result::unwrap)
            .eq(batch.map(value))
    );
    assert_eq!(client.queries().len(), 2 * 4);
}

#[test]
fn a_session_carries_one_affinity_and_the_next_carries_another() {
    let host = Recorder::new(|| Operator::serving(&KEYED).in_parts());
    let client = host.connect(options(Mode::Xpir)).unwrap();
    client.look_up(&keys(&["7", "7"]));
    let events = client.events();
    let requests = events
        .iter()
        .filter_map(Event::request)
        .filter(|request| request.path.starts_with("v1/sessions/"));
    let pairs: HashSet<_> = requests
        .map(|request| {
            (
                request.path.split('/').nth(2),
                header(request, AFFINITY_HEADER),
            )
        })
        .collect();
    let sessions: HashSet<_> = pairs.iter().map(|pair| pair.0).collect();
    let affinities: HashSet<_> = pairs.iter().map(|pair| pair.1).collect();
    assert!(pairs.len() > 1 && sessions.len() == pairs.len() && affinities.len() == pairs.len());
}

#[test]
fn a_request_that_a_balancer_sends_to_a_dead_coordinator_reaches_another() {
    for (path, tries_at_the_dead) in [("v1/info", 1), ("v1/blobs/", 1), ("v1/retrieve", 2)] {
        let client = Client::of(&KEYED, Mode::Xpir);
        // The balancer hashes the first affinity that it sees to the dead one, every time.
        let mut doomed = None;
        client.tamper(move |request, reply| {
            if request.path.starts_with(path) {
                let affinity = header(request, AFFINITY_HEADER).unwrap();
                if *doomed.get_or_insert(affinity.to_owned()) == affinity {
                    return Err(Fault::Network("refused".into()));
                }
            }
            Ok(reply)
        });
        block_on(client.0.refresh()).unwrap();
        assert!(client.get("9").unwrap() == value("9"));
        let events = client.events();
        let pauses = (events.iter()).filter(|event| matches!(event, Event::Slept(_)));
        assert_eq!(pauses.count(), tries_at_the_dead, "{path}");
    }
}

#[test]
fn a_refresh_is_tried_seven_times_and_each_time_with_a_new_affinity() {
    let client = Client::of(&KEYED, Mode::Xpir);
    client.events();
    client.tamper(|_, _| Err(Fault::Network("refused".into())));
    let outcome = block_on(client.0.refresh());
    assert!(matches!(outcome, Err(Error::Network { .. })));
    let events = client.events();
    let requests = events.iter().filter_map(Event::request);
    let affinities: HashSet<_> = requests
        .map(|request| header(request, AFFINITY_HEADER))
        .collect();
    assert_eq!(affinities.len(), 7);
}

#[test]
fn a_batch_that_keeps_getting_further_outlasts_any_number_of_lost_sessions() {
    let client = Client::of(&Database::records(1), Mode::Xpir);
    let mut seen = 0;
    client.tamper(move |_, reply| {
        seen += 1;
        Ok(if seen % 3 == 0 {
            refusal(ProblemKind::UnknownSession)
        } else {
            reply
        })
    });
    let outcomes = client.look_up(&vec![Target::Index(5); 12]);
    assert!(outcomes.iter().all(Result::is_ok));
}
