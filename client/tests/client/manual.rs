//! The names that the manual and the front page show, used as they are shown. A release promises
//! to keep them, so nothing else of the library appears here.

use cbpir_client::{
    Builder, Client, Error, Mode, Operator, ProblemKind, Target, Variant, blocking,
    facts::{Contents, Manifest},
};

use cbpir_builder::BuildOptions;
use cbpir_serve::Options;
use tempfile::TempDir;

use crate::{
    proxy::Proxy,
    support::{Served, files},
    traffic::{problem, serve_keys},
};

/// Only [`Builder::cache_dir`] keeps a test out of the user's own cache.
fn builder(served: &Served) -> Builder {
    Client::builder(&served.url).cache_dir(served.folder.path().join("cache"))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_call_of_the_front_page_does_what_it_says() -> Result<(), Error> {
    let folder = TempDir::new().unwrap();
    let input = files(&folder, &[("alice", "1"), ("bob", "")]);
    let defaults = Options::new(2.try_into().unwrap());
    let served = Served::start(folder, input, &BuildOptions::default(), defaults).await;
    let builder = builder(&served)
        .keep_alive(true)
        .max_age(std::time::Duration::ZERO)
        .expected_queries(2)
        .bandwidth(1 << 20);
    let client = builder.connect().await?;
    let (alice, one) = (Target::Key("alice".into()), Some(b"1".to_vec()));

    let value: Option<Vec<u8>> = client.get("alice").await?;
    assert_eq!(value, one);
    assert_eq!(
        client.get_many(["bob", "carol"]).await?,
        [Some(vec![]), None]
    );
    assert!(client.get_index(0).await.unwrap_err().is_usage());
    let retrieval = client.retrieve(alice.clone()).await?;
    assert!(retrieval.value == one && retrieval.stats.total_seconds > 0.0);
    assert_eq!(retrieval.stats.scheme, "download");
    let outcomes = client
        .retrieve_many(&[alice.clone(), alice.clone()])
        .await?;
    assert_eq!(
        outcomes
            .into_iter()
            .flatten()
            .filter(|each| each.value == one)
            .count(),
        2
    );
    assert_eq!(
        client.prepare(&alice).await?.send().await?.decode()?.value,
        one
    );
    assert_eq!(client.keys().await?, None);
    let manifest: Manifest = client.manifest().await;
    assert!(matches!(
        manifest.contents(),
        Contents::Keyed { entries: 2, .. }
    ));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mode_is_as_private_as_the_front_page_says() -> Result<(), Error> {
    let (served, second) = (serve_keys(false).await, serve_keys(false).await);
    let (params, mask) = (
        "p32:n=12,k=6,s=3,v=1".parse().unwrap(),
        Operator::new(&second.url),
    );
    let leaking = |variant| (Mode::CbcpirLeakingIndex { params, variant }, false);
    let variant = Variant::Scrambled;
    for (mode, is_private) in [
        (Mode::Auto, true),
        (Mode::Xpir, true),
        (Mode::Simplepir, true),
        (Mode::CbcpirTwoOperators { params, mask }, true),
        (Mode::CbcpirAmortizedLeakingIndex { params, variant }, false),
        leaking(Variant::Hhw),
        leaking(Variant::Beta),
        leaking(Variant::Scrambled),
    ] {
        let client = builder(&served).mode(mode).connect().await?;
        let retrieval = client.retrieve(Target::Key("0".into())).await?;
        assert_eq!(
            (retrieval.value.unwrap().len(), retrieval.stats.private),
            (100, is_private)
        );
    }
    Ok(())
}

#[test]
fn the_front_pages_other_private_modes_say_that_they_are() {
    assert!(Mode::Packed.is_private() && Mode::Download.is_private());
}

#[test]
fn connecting_takes_a_url_alone_and_an_error_says_its_kind() -> Result<(), Error> {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let served = runtime.block_on(Served::entries(&[("alice", "1")]));
    assert_eq!(blocking::Client::connect(&served.url)?.keys()?, None);
    let locked = runtime.block_on(Proxy::tampering(&served.url, |one| {
        problem(one, ProblemKind::Unauthorized)
    }));
    let error = runtime.block_on(Client::connect(&locked.url)).unwrap_err();
    assert_eq!(error.problem(), Some(ProblemKind::Unauthorized));
    assert!(!matches!(error, Error::WrongAnswer(_)));
    Ok(())
}
