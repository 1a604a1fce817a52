//! The store in `tests/fixtures/format-1`, which every later version must open. Never rebuild it.

use cbpir_core::{
    Shape,
    data::{Hint, random_record},
    msgpack,
};
use cbpir_store::{Store, StoreSettings};

use crate::{harness::Site, json, snapshot::Snapshot};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

/// The keys and values of its second snapshot.
fn entries() -> Vec<(String, String)> {
    let numbered = (0..8).map(|row| (format!("row {row}"), row.to_string().repeat(200 * row)));
    [("Straße".into(), "é".into())]
        .into_iter()
        .chain(numbered)
        .collect()
}

#[tokio::test]
async fn a_store_in_format_1_opens_whole() {
    let store = Store::open(FIXTURE, &StoreSettings::default())
        .await
        .unwrap();
    assert_eq!(store.id().to_string(), "4ab87f05aa1af6c418bf50fd27a3795e");
    let published = store.published().await.unwrap();
    assert_eq!(published.len(), 2);
    for each in &published {
        assert_eq!(
            store
                .verify(each.snapshot, |_, _| {})
                .await
                .unwrap()
                .problems,
            [""; 0]
        );
    }

    let records = Snapshot::load(&store, published[0].snapshot).await;
    for index in 0..9 {
        assert_eq!(records.record(index), random_record(1, index, 1000));
    }
    let keyed = Snapshot::load(&store, published[1].snapshot).await;
    for (key, value) in entries() {
        assert_eq!(
            keyed.get(&format!(" {}", key.to_uppercase())),
            Some(value.into())
        );
    }
    assert_eq!(keyed.get("row 8"), None);
    assert_eq!(
        keyed.keys,
        entries()
            .into_iter()
            .map(|entry| entry.0)
            .collect::<Vec<_>>()
    );
}

/// A hint is too large to commit, so the fixture holds only the description of one.
#[tokio::test]
async fn the_same_input_still_gives_the_same_snapshots_and_hint() {
    let fixture = Store::open(FIXTURE, &StoreSettings::default())
        .await
        .unwrap();
    let published = fixture.published().await.unwrap();
    let site = Site::new();
    site.write(
        "rows",
        entries()
            .iter()
            .map(|(key, value)| format!("{key},{value}\n"))
            .collect::<String>(),
    );
    let build = |flags: &str| {
        json(site.run(&format!(
            "build --store store --json --block-slots 2 {flags}"
        )))
    };
    let records = build("--random 9000 --record-size 1000 --seed 1 --hint");
    let keyed = build("rows --no-header --key 1 --value 2 --ignore-case --list-keys --replace");
    assert_eq!(records["snapshot"], published[0].snapshot.to_string());
    assert_eq!(keyed["snapshot"], published[1].snapshot.to_string());
    let described = include_bytes!("../fixtures/format-1-hint");
    let hint: Hint = msgpack::decode(described).unwrap();
    assert_eq!(
        hint.shape,
        Shape {
            group: 1,
            dims: vec![3]
        }
    );
    let stored = site.path(&format!("store/hints/{}/simplepir", published[0].snapshot));
    assert_eq!(std::fs::read(stored).unwrap(), described);
}
