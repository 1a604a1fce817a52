//! The IEEE's register of vendors, which has duplicate keys and quoted line breaks.

use std::{collections::BTreeMap, process::Command};

use cbpir_store::{Store, StoreSettings};
use serde_json::Value;

use crate::{
    harness::{Ran, Site},
    json,
    snapshot::{Snapshot, published},
};

const TABLE: &str = "/usr/share/ieee-data/oui.csv";
const ORACLE: &str = "import csv, json, sys
json.dump(list(csv.DictReader(open(sys.argv[1], encoding='utf-8', newline=''))), sys.stdout)";

#[tokio::test]
#[ignore = "needs python3 and Debian's ieee-data"]
async fn every_key_resolves_to_the_rows_that_python_reads() {
    let rows = json(Ran(Command::new("python3")
        .args(["-c", ORACLE, TABLE])
        .output()
        .unwrap()));
    let mut expected = BTreeMap::<_, Vec<_>>::new();
    for row in rows.as_array().unwrap() {
        expected
            .entry(row["Assignment"].as_str().unwrap())
            .or_default()
            .push(row.clone());
    }
    assert!(expected.len() > 30_000 && expected.values().any(|rows| rows.len() > 1));

    let site = Site::new();
    site.run(&format!(
        "build {TABLE} --key assignment --duplicates all --list-keys --store store"
    ))
    .ok();
    let store = Store::open(
        site.path("store").to_str().unwrap(),
        &StoreSettings::default(),
    )
    .await
    .unwrap();
    let snapshot = Snapshot::load(&store, published(&store).await[0].snapshot).await;
    assert!(snapshot.keys.iter().eq(expected.keys()));
    for (key, rows) in &expected {
        assert_eq!(
            &serde_json::from_slice::<Vec<Value>>(&snapshot.get(key).unwrap()).unwrap(),
            rows
        );
    }

    let server = site.serve("--workers 1", &[]);
    let get = |key| site.run(&format!("get {key} --url {}", server.url));
    assert_eq!(json(get("080030")).as_array().unwrap(), &expected["080030"]);
    get("GGGGGG").fails(1, "GGGGGG");
}
