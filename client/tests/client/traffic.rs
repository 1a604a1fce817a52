//! What an operator sees must not depend on what is wanted.

use std::{collections::HashSet, time::Duration};

use axum::http::{StatusCode, header};
use cbpir_builder::{BuildOptions, Input, build};
use cbpir_client::{Error, Mode, Operator, Params, ShapeChoice, Target, Variant};
use cbpir_core::{
    data::{KeyRule, random_record},
    wire::{AFFINITY_HEADER, Problem, ProblemKind},
};
use tempfile::TempDir;

use crate::{
    proxy::{Exchange, Proxy},
    support::{Served, files, workers},
};

fn small() -> Params {
    "p32:n=12,k=6,s=3,v=1".parse().unwrap()
}

fn value(key: &str) -> Vec<u8> {
    let number = key.parse().unwrap();
    random_record(3, number, 100 + 53 * number)
}

fn keys() -> Vec<String> {
    (0..60).map(|number| number.to_string()).collect()
}

/// Sixty keys and a hint. With `in_parts` the bodies are so small that most retrievals need a
/// session.
pub(crate) async fn serve_keys(in_parts: bool) -> Served {
    let (folder, keys) = (TempDir::new().unwrap(), keys());
    let input = files(
        &folder,
        &keys
            .iter()
            .map(|key| (&**key, value(key)))
            .collect::<Vec<_>>(),
    );
    let (mut how, mut options) = (BuildOptions::default(), workers(2));
    (how.hint, how.slot_size, how.block_slots) = (true, Some(4096), Some(8));
    options.coordinator.poll_interval = Duration::from_millis(20);
    options.coordinator.retire_after = Duration::ZERO;
    if in_parts {
        options.limits.body_size = 24 << 10;
    }
    Served::start(folder, input, &how, options).await
}

pub(crate) fn problem(exchange: &mut Exchange, kind: ProblemKind) {
    exchange.status = StatusCode::from_u16(kind.status()).unwrap();
    exchange.reply = serde_json::to_vec(&Problem::new(kind, "made up")).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_the_last_and_an_absent_key_cause_the_same_requests() {
    let mut keys = keys();
    keys.sort_by_key(|key| KeyRule::path(false).hash(key));
    for in_parts in [false, true] {
        let served = serve_keys(in_parts).await;
        let proxy = Proxy::recording(&served.url).await;
        let leaking = Mode::CbcpirLeakingIndex {
            params: small(),
            variant: Variant::Scrambled,
        };
        for (mode, rounds) in [
            (Mode::Xpir, 1),
            (Mode::Xpir, 2),
            (Mode::Simplepir, 1),
            (leaking, 2),
        ] {
            let mut seen = Vec::new();
            for key in [&keys[0], &keys[59], "absent"] {
                let cache = TempDir::new().unwrap();
                let builder = served
                    .client(&proxy.url)
                    .cache_dir(cache.path())
                    .mode(mode.clone());
                let client = builder
                    .shape(ShapeChoice::Rounds(rounds))
                    .connect()
                    .await
                    .unwrap();
                assert!(client.get(key).await.unwrap() == (key != "absent").then(|| value(key)));
                let sizes = |one: Exchange| {
                    let headers: Vec<_> = one
                        .headers
                        .iter()
                        .map(|(name, v)| (name.clone(), v.len()))
                        .collect();
                    (one.route, headers, one.sent.len(), one.reply.len())
                };
                seen.push(proxy.take().into_iter().map(sizes).collect::<Vec<_>>());
            }
            assert!(
                seen[0] == seen[1] && seen[0] == seen[2],
                "{mode:?}: {seen:#?}"
            );
            let in_session = in_parts && !matches!(mode, Mode::Simplepir);
            let last = if in_session {
                "DELETE /v1/sessions/*"
            } else {
                "POST /v1/retrieve"
            };
            assert_eq!(seen[0].last().unwrap().0, last);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_carries_one_affinity_and_the_next_carries_another() {
    let served = serve_keys(true).await;
    let proxy = Proxy::recording(&served.url).await;
    let client = served.client(&proxy.url).connect().await.unwrap();
    let mut all = HashSet::new();
    for _ in 0..2 {
        client.get("7").await.unwrap();
        let session = proxy
            .take()
            .into_iter()
            .filter(|one| one.route.contains("/sessions"));
        let own: HashSet<_> = session
            .map(|one| one.headers[AFFINITY_HEADER].clone())
            .collect();
        assert_eq!(own.len(), 1);
        all.extend(own);
    }
    assert_eq!(all.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_makes_one_fresh_retrieval_for_each_key_even_if_they_are_equal() {
    let served = serve_keys(false).await;
    let proxy = Proxy::recording(&served.url).await;
    let client = served
        .client(&proxy.url)
        .mode(Mode::Simplepir)
        .connect()
        .await
        .unwrap();
    client.get("0").await.unwrap();
    proxy.take();
    let values = client.get_many(["7", "7", "absent", "8"]).await.unwrap();
    assert!(values == [Some(value("7")), Some(value("7")), None, Some(value("8"))]);
    let seen = proxy.take();
    assert!(seen.iter().all(|one| one.route == "POST /v1/retrieve"));
    assert_eq!(
        seen.into_iter()
            .map(|one| one.sent)
            .collect::<HashSet<_>>()
            .len(),
        4
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_answer_is_reported_and_changes_no_later_request() {
    let served = serve_keys(false).await;
    let mut first = true;
    let proxy = Proxy::tampering(&served.url, move |one| {
        if one.route == "POST /v1/retrieve" && std::mem::take(&mut first) {
            one.reply[20..].iter_mut().for_each(|byte| *byte ^= 0x55);
        }
    });
    let proxy = proxy.await;
    let builder = served
        .client(&proxy.url)
        .mode(Mode::Xpir)
        .concurrency(1.try_into().unwrap());
    let targets = ["1", "2", "3"].map(|key| Target::Key(key.into()));
    let outcomes = builder
        .connect()
        .await
        .unwrap()
        .retrieve_many(&targets)
        .await
        .unwrap();
    assert!(
        matches!(outcomes[..], [Err(Error::WrongAnswer(_)), Ok(_), Ok(_)]),
        "{outcomes:?}"
    );
    assert_eq!(
        proxy
            .take_routes()
            .iter()
            .filter(|route| route.starts_with("POST"))
            .count(),
        3
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_reply_is_asked_for_again_with_the_same_bytes() {
    let served = serve_keys(true).await;
    let mut lost = HashSet::new();
    let proxy = Proxy::tampering(&served.url, move |one| {
        let chosen = ["/sessions", "/parts/1", "/answer/0"]
            .iter()
            .any(|end| one.route.ends_with(end));
        if chosen && one.status != StatusCode::ACCEPTED && lost.insert(one.route.clone()) {
            (one.status, one.reply) = (StatusCode::BAD_GATEWAY, Vec::new());
        }
    });
    let proxy = proxy.await;
    let client = served
        .client(&proxy.url)
        .shape(ShapeChoice::Rounds(1))
        .connect()
        .await
        .unwrap();
    assert!(client.get("9").await.unwrap() == Some(value("9")));
    let seen = proxy.take();
    let retried = seen
        .windows(2)
        .filter(|pair| pair[0].status == StatusCode::BAD_GATEWAY);
    let same =
        retried.filter(|pair| (&pair[0].route, &pair[0].sent) == (&pair[1].route, &pair[1].sent));
    assert_eq!(same.count(), 3);
    assert_eq!(
        served.client(&served.url).status().await.unwrap().sessions,
        0
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gone_snapshot_restarts_the_retrieval_three_times_with_fresh_secrets() {
    let served = serve_keys(false).await;
    let proxy = Proxy::tampering(&served.url, |one| {
        if one.route == "POST /v1/retrieve" {
            problem(one, ProblemKind::SnapshotGone);
        }
    });
    let proxy = proxy.await;
    let error = served
        .client(&proxy.url)
        .connect()
        .await
        .unwrap()
        .get("1")
        .await
        .unwrap_err();
    assert_eq!(error.problem(), Some(ProblemKind::SnapshotGone));
    let queries = proxy
        .take()
        .into_iter()
        .filter(|one| one.route == "POST /v1/retrieve");
    let queries: Vec<_> = queries.map(|one| one.sent).collect();
    assert_eq!(
        (queries.len(), queries.iter().collect::<HashSet<_>>().len()),
        (4, 4)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_session_is_started_again() {
    let served = serve_keys(true).await;
    let mut first = true;
    let proxy = Proxy::tampering(&served.url, move |one| {
        if one.route.ends_with("/answer/0") && std::mem::take(&mut first) {
            problem(one, ProblemKind::UnknownSession);
        }
    });
    let proxy = proxy.await;
    let client = served.client(&proxy.url).connect().await.unwrap();
    assert!(client.get("9").await.unwrap() == Some(value("9")));
    assert_eq!(
        proxy
            .take_routes()
            .iter()
            .filter(|route| *route == "POST /v1/sessions")
            .count(),
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stale_client_refreshes_by_itself_and_drops_its_old_downloads() {
    let served = serve_keys(false).await;
    let client = served
        .client(&served.url)
        .mode(Mode::Xpir)
        .connect()
        .await
        .unwrap();
    assert_eq!(client.get("new").await.unwrap(), None);
    let before = crate::cache::cached(&served);
    let input = files(&served.folder, &[("new", "here")]);
    build(&served.store, input, &BuildOptions::default(), |_| {})
        .await
        .unwrap();
    while client.get("new").await.unwrap().is_none() {}
    let after = crate::cache::cached(&served);
    assert!(before.len() == 1 && after.len() == 1 && before != after);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_operators_each_see_one_half_and_only_their_own_token() {
    let (main, mask) = (serve_keys(false).await, serve_keys(false).await);
    let proxies = [
        Proxy::recording(&main.url).await,
        Proxy::recording(&mask.url).await,
    ];
    let mask = Operator::new(&proxies[1].url).token("second");
    let mode = Mode::CbcpirTwoOperators {
        params: small(),
        mask,
    };
    let client = main
        .client(&proxies[0].url)
        .token("first")
        .mode(mode)
        .connect()
        .await
        .unwrap();
    let retrieval = client.retrieve(Target::Key("41".into())).await.unwrap();
    assert!(retrieval.value == Some(value("41")) && retrieval.stats.private);
    for (proxy, token) in proxies.iter().zip(["Bearer first", "Bearer second"]) {
        let seen = proxy.take();
        assert!(
            seen.iter()
                .all(|one| one.headers[header::AUTHORIZATION] == token)
        );
        let sent: usize = seen.iter().map(|one| one.sent.len()).sum();
        assert!((0..300).contains(&(sent as u64 - retrieval.stats.upload_bytes / 2)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_redirect_is_not_followed() {
    let served = serve_keys(false).await;
    let target = Proxy::recording(&served.url).await;
    let elsewhere = format!("{}/v1/info", target.url);
    let proxy = Proxy::tampering(&served.url, move |one| {
        (one.status, one.reply) = (StatusCode::TEMPORARY_REDIRECT, Vec::new());
        one.reply_headers
            .insert(header::LOCATION, elsewhere.parse().unwrap());
    });
    let proxy = proxy.await;
    let error = served.client(&proxy.url).connect().await.unwrap_err();
    assert!(
        error.to_string().contains("redirects are not followed"),
        "{error}"
    );
    assert!(target.take().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_that_takes_an_index_out_of_range_does_not_change_the_traffic() {
    let records = |count| Input::Random {
        count,
        record_size: 4000,
        seed: 1,
    };
    let mut options = workers(1);
    options.coordinator.poll_interval = Duration::from_millis(20);
    options.coordinator.retire_after = Duration::ZERO;
    let served = Served::start(
        TempDir::new().unwrap(),
        records(20),
        &BuildOptions::default(),
        options,
    )
    .await;
    let proxy = Proxy::recording(&served.url).await;
    let stale = served
        .client(&proxy.url)
        .concurrency(1.try_into().unwrap())
        .connect()
        .await
        .unwrap();
    build(&served.store, records(10), &BuildOptions::default(), |_| {})
        .await
        .unwrap();
    let fresh = served.client(&served.url).connect().await.unwrap();
    while fresh.get_index(19).await.is_ok() {}

    let outcomes = stale
        .retrieve_many(&[3, 19, 4].map(Target::Index))
        .await
        .unwrap();
    assert!(
        matches!(outcomes[..], [Ok(_), Err(Error::Target(_)), Ok(_)]),
        "{outcomes:?}"
    );
    let answered = |one: &&Exchange| one.route == "POST /v1/retrieve" && one.status.is_success();
    assert_eq!(proxy.take().iter().filter(answered).count(), 3);
}
