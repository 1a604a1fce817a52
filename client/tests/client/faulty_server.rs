//! A server that sends nonsense gets an error, and never a panic or a wrong value.

use std::{net::TcpListener, time::Duration};

use axum::http::StatusCode;
use cbpir_client::{Client, Error, Mode, Variant};
use cbpir_core::{SecretRng, msgpack, wire::Pending};
use rand::RngExt;

use crate::{proxy::Proxy, traffic::serve_keys};

#[tokio::test(flavor = "multi_thread")]
async fn mutated_replies_give_the_right_value_or_an_error() {
    let served = serve_keys(true).await;
    let expected = served
        .client(&served.url)
        .mode(Mode::Simplepir)
        .connect()
        .await
        .unwrap()
        .get("5")
        .await;
    let expected = expected.unwrap();
    let (mut right, mut refused) = (0, 0);
    for seed in 0..150 {
        let mut rng = SecretRng::insecure_from_seed(seed);
        let routes = ["/info", "/info", "/sessions", "/answer/0", "/retrieve"];
        let route = routes[seed as usize % routes.len()];
        let mut first = true;
        let proxy = Proxy::tampering(&served.url, move |one| {
            if one.route.ends_with(route) && std::mem::take(&mut first) {
                let at = rng.random_range(0..one.reply.len().min(1200));
                match rng.random_range(0..4) {
                    0 => one.reply.truncate(at),
                    1 => drop(
                        one.reply
                            .splice(at..=at, [0xcf].into_iter().chain([0xff; 8])),
                    ),
                    2 => one.reply[at] = 0,
                    _ => one.reply[at] = rng.random(),
                }
            }
        });
        let proxy = proxy.await;
        let params = "p32:n=12,k=6,s=3,v=1".parse().unwrap();
        let mode = match (route, seed % 2) {
            ("/retrieve", _) => Mode::Simplepir,
            (_, 0) => Mode::Auto,
            _ => Mode::CbcpirLeakingIndex {
                params,
                variant: Variant::Scrambled,
            },
        };
        match async {
            served
                .client(&proxy.url)
                .mode(mode)
                .connect()
                .await?
                .get("5")
                .await
        }
        .await
        {
            Ok(value) => {
                assert!(value == expected, "seed {seed}");
                right += 1;
            }
            Err(Error::Runtime(panic)) => panic!("seed {seed}: {panic}"),
            Err(_) => refused += 1,
        }
    }
    assert!(
        right > 0 && refused > 30,
        "{right} right and {refused} refused"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_reply_and_endless_waiting_are_given_up_on() {
    let served = serve_keys(true).await;
    let padding = Proxy::tampering(&served.url, |one| {
        if one.route.ends_with("/sessions") {
            one.reply.resize(1 << 20, 0);
        }
    });
    let waiting = Proxy::tampering(&served.url, |one| {
        if one.route.ends_with("/answer/0") {
            (one.status, one.reply) = (
                StatusCode::ACCEPTED,
                msgpack::encode(&Pending { progress: f64::NAN }),
            );
        }
    });
    // The short timeout below leaves the cluster no time to start.
    served.client(&served.url).connect().await.unwrap();
    for (proxy, words) in [
        (padding.await, "exceeds 65536 bytes"),
        (waiting.await, "no progress"),
    ] {
        let client = served
            .client(&proxy.url)
            .timeout(Duration::from_millis(400))
            .connect()
            .await
            .unwrap();
        let error = client.get("5").await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_silent_server_is_a_timeout_and_an_absent_one_is_not() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let builder = Client::builder(format!("http://{}", listener.local_addr().unwrap()));
    let hasty = builder.clone().timeout(Duration::from_millis(50));
    let silent = hasty.connect().await.unwrap_err();
    drop(listener);
    let absent = builder.connect().await.unwrap_err();
    for (error, is_timeout) in [(silent, true), (absent, false)] {
        assert!(matches!(error, Error::Network { .. }), "{error}");
        assert_eq!(error.is_timeout(), is_timeout, "{error}");
    }
}
