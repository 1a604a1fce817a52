//! Secrets serve one query, cannot be printed, and owe nothing to the server.

use std::{collections::HashSet, fmt::Debug};

use cbpir_core::{
    Mode, SecretRng, audit,
    format::Location,
    lookup::{Answered, Error, Prepared},
    schemes::{Secret, cbcpir},
};
use futures_executor::block_on;
use static_assertions::assert_not_impl_any;

use crate::{
    database::KEYED,
    host::{Client, Recorder, keys, options, querying_modes, two_operators},
    operator::Operator,
};

assert_not_impl_any!(SecretRng: Debug, Clone);
assert_not_impl_any!(dyn Secret: Debug);
assert_not_impl_any!(cbcpir::SplitSecret: Debug, Clone);
assert_not_impl_any!(cbcpir::Mask: Debug, Clone);
assert_not_impl_any!(Location: Debug);
assert_not_impl_any!(Prepared<Recorder>: Debug, Clone);
assert_not_impl_any!(Answered: Debug, Clone);

/// Two clients in one state stand for a process and its forked child.
#[test]
fn no_query_repeats_across_tables_keys_calls_or_clients() {
    for mode in querying_modes() {
        let mut queries = Vec::new();
        for client in [(); 2].map(|()| Client::of(&KEYED, mode.clone())) {
            client.look_up(&keys(&["7", "7"]));
            client.get("7").unwrap();
            queries.extend(client.queries());
        }
        let ends: HashSet<_> = queries
            .iter()
            .map(|query| &query[query.len() - 6..])
            .collect();
        assert!(
            queries.len() >= 12 && ends.len() == queries.len(),
            "{mode:?}"
        );
    }
}

#[test]
fn a_seed_that_the_server_chose_gives_nothing_away() {
    let chosen = KEYED.with_tables(|table| {
        table
            .preparations
            .iter_mut()
            .for_each(|one| one.seed = [0; 32])
    });
    for mode in querying_modes() {
        let prepared = block_on(
            Client::of(&chosen, mode.clone())
                .0
                .prepare(&keys(&["7"])[0]),
        );
        let audit = audit::saved(prepared.unwrap().saved_query().unwrap()).unwrap();
        let verdicts = || {
            audit
                .rounds
                .iter()
                .flat_map(|round| &round.findings)
                .map(|finding| &finding.verdict)
        };
        assert!(
            audit.rounds.iter().all(|round| round.found().is_none()),
            "{mode:?}"
        );
        assert!(
            verdicts().any(|verdict| *verdict == audit::Verdict::NothingFound),
            "{mode:?}"
        );
    }
}

#[test]
fn auto_sends_no_query_to_an_operator_who_offers_only_a_scheme_that_leaks() {
    let host = Recorder::new(|| {
        let mut operator = Operator::serving(&KEYED);
        operator.capacity.schemes = vec!["cbcpir".into()];
        operator
    });
    let client = host.connect(options(Mode::Auto)).unwrap();
    assert!(matches!(client.get("7"), Err(Error::Plan(_))));
    assert!(client.queries().is_empty());
}

#[test]
fn two_operators_who_may_be_one_are_refused() {
    let changes: [fn(&mut Recorder); 4] = [
        |host| host.addresses[1].host = "one.example.".into(),
        |host| host.addresses[1].is_encrypted = false,
        |host| {
            host.addresses
                .iter_mut()
                .for_each(|address| address.is_loopback = true)
        },
        |host| host.operators[1].get_mut().store = host.operators[0].get_mut().store,
    ];
    for change in changes {
        let mut host = Recorder::new(|| Operator::serving(&KEYED));
        change(&mut host);
        assert!(matches!(
            host.connect(options(two_operators())),
            Err(Error::Refused(_))
        ));
    }
}
