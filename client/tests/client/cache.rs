//! The hint is downloaded once, whatever happens on the way.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use axum::http::header;
use cbpir_client::{Error, Mode, Stats, Target};
use cbpir_core::wire::ProblemKind;

use crate::{
    proxy::Proxy,
    support::Served,
    traffic::{problem, serve_keys},
};

/// The files in the cache, smallest first.
pub(crate) fn cached(served: &Served) -> Vec<PathBuf> {
    let folder = served
        .folder
        .path()
        .join("cache")
        .join(served.store.id().to_string());
    let mut files: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.sort_by_key(|file| file.metadata().unwrap().len());
    files
}

async fn retrieve(served: &Served, url: &str, mode: Mode) -> Result<Stats, Error> {
    let client = served.client(url).mode(mode).connect().await?;
    Ok(client.retrieve(Target::Slot(0)).await?.stats)
}

const HINT_BYTES: u64 = 4096 * 1088 * 4;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_clients_download_the_hint_once_and_then_the_planner_uses_it() {
    let served = serve_keys(false).await;
    assert_eq!(
        retrieve(&served, &served.url, Mode::Auto)
            .await
            .unwrap()
            .scheme,
        "xpir"
    );
    let all = (0..4).map(|_| retrieve(&served, &served.url, Mode::Simplepir));
    let all = futures_util::future::try_join_all(all).await.unwrap();
    assert_eq!(
        all.iter().map(|stats| stats.setup_bytes).sum::<u64>(),
        HINT_BYTES
    );
    assert_eq!(cached(&served).len(), 1);
    assert_eq!(
        retrieve(&served, &served.url, Mode::Auto)
            .await
            .unwrap()
            .scheme,
        "simplepir"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_download_resumes_where_it_stopped() {
    let served = serve_keys(false).await;
    let proxy = Proxy::tampering(&served.url, |one| {
        if one
            .headers
            .get(header::RANGE)
            .is_some_and(|range| range.as_bytes().starts_with(b"bytes=8"))
        {
            problem(one, ProblemKind::Internal);
        }
    });
    let proxy = proxy.await;
    assert!(
        retrieve(&served, &proxy.url, Mode::Simplepir)
            .await
            .is_err()
    );
    let stats = retrieve(&served, &served.url, Mode::Simplepir)
        .await
        .unwrap();
    assert_eq!(stats.setup_bytes, HINT_BYTES - (8 << 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_hint_is_refused_on_the_wire_and_replaced_on_disk() {
    let served = serve_keys(false).await;
    let proxy = Proxy::tampering(&served.url, |one| {
        if one.route == "GET /v1/blobs/*" {
            one.reply[0] ^= 1;
        }
    });
    let proxy = proxy.await;
    let error = retrieve(&served, &proxy.url, Mode::Simplepir)
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("does not match its hash"),
        "{error}"
    );

    retrieve(&served, &served.url, Mode::Simplepir)
        .await
        .unwrap();
    let file = cached(&served).pop().unwrap();
    let mut bytes = fs::read(&file).unwrap();
    bytes[12_345] ^= 1;
    fs::write(&file, bytes).unwrap();
    assert_eq!(
        retrieve(&served, &served.url, Mode::Simplepir)
            .await
            .unwrap()
            .setup_bytes,
        HINT_BYTES
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn only_its_owner_can_read_the_cache() {
    let served = serve_keys(false).await;
    let client = served.client(&served.url).connect().await.unwrap();
    client.get("1").await.unwrap();
    for folder in cached(&served)[0].ancestors().skip(1).take(2) {
        let mode = folder.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o700, "{folder:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hint_that_is_truncated_on_disk_reaches_no_running_client_and_the_next_fetches_it() {
    let served = serve_keys(false).await;
    let client = served.client(&served.url).mode(Mode::Simplepir);
    let client = client.connect().await.unwrap();
    let value = client.get("1").await.unwrap();
    assert!(value.is_some());
    fs::write(cached(&served).pop().unwrap(), "").unwrap();
    assert_eq!(client.get("1").await.unwrap(), value);
    let next = retrieve(&served, &served.url, Mode::Simplepir).await;
    assert_eq!(next.unwrap().setup_bytes, HINT_BYTES);
}
