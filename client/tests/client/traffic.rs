//! What an operator sees on a real socket. `core/tests/privacy` has a test for each rule behind it.

use std::{collections::HashSet, time::Duration};

use axum::http::{StatusCode, header};
use cbpir_builder::{BuildOptions, build};
use cbpir_client::{Mode, Operator, Params, ShapeChoice, Target, Variant};
use cbpir_core::{
    format::{KeyRule, random_record},
    wire::{Problem, ProblemKind},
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
    let (mut how, mut options) = (BuildOptions::default().fully_prepared(), workers(2));
    (how.slot_size, how.block_slots) = (Some(4096), Some(8));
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
