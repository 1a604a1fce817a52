//! What an application that embeds the client relies on.

use cbpir_client::{Client, Mode, Operator, Params, Target, facts::Contents};
use tokio::runtime::Runtime;

use crate::support::Served;

const ENTRIES: [(&str, &str); 2] = [("alice", "1"), ("bob", "")];

#[test]
fn the_blocking_client_works_outside_a_runtime_and_never_panics_inside_one() {
    let runtime = Runtime::new().unwrap();
    let served = runtime.block_on(Served::entries(&ENTRIES));
    let builder = served.client(&served.url);
    let client = builder.clone().connect_blocking().unwrap();
    client.refresh().unwrap();
    let values = client.get_many(["alice", "bob", "carol"]).unwrap();
    assert_eq!(values, [Some(b"1".into()), Some(vec![]), None]);
    let manifest = client.manifest().unwrap();
    assert!(matches!(
        manifest.contents(),
        Contents::Keyed { entries: 2, .. }
    ));

    runtime.block_on(async move {
        for error in [
            client.get("alice").unwrap_err(),
            builder.connect_blocking().unwrap_err(),
        ] {
            assert!(error.to_string().contains("use cbpir_client::Client"));
        }
        drop(client);
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn every_call_can_run_on_a_spawned_task() {
    let served = Served::entries(&ENTRIES).await;
    let builder = served.client(&served.url);
    let task = tokio::spawn(async move {
        let client = builder.connect().await?;
        client.refresh().await?;
        assert_eq!(client.keys().await?, None);
        assert!(client.get_index(0).await.unwrap_err().is_usage());
        let prepared = client.prepare(&Target::Key("alice".into())).await?;
        assert_eq!(
            prepared.send().await?.decode()?.value,
            client.get("alice").await?
        );
        client.get_many(["bob"]).await
    });
    assert_eq!(task.await.unwrap().unwrap(), [Some(vec![])]);
}

#[test]
fn no_token_is_printed() {
    let mode = Mode::CbcpirTwoOperators {
        params: Params::default(),
        mask: Operator::new("https://second.example").token("hunter2"),
    };
    let builder = Client::builder("https://first.example").token("hunter2");
    let printed = format!("{:?}", builder.mode(mode));
    assert!(printed.contains("second.example") && !printed.contains("hunter2"));
}
