//! The store in `tests/fixtures/format-1`, which every later version must open. Never rebuild it.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use cbpir_builder::preparers;
use cbpir_core::{
    format::{Blob, random_record},
    schemes::{Stopped, Workbench},
};
use cbpir_store::{Store, StoreSettings, Verifier};

use crate::{
    files,
    harness::{Site, wait_until},
    json,
    snapshot::{Snapshot, published},
};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

/// The keys and values of its second snapshot.
pub(crate) fn entries() -> Vec<(String, String)> {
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
    let published = published(&store).await;
    assert_eq!(published.len(), 2);
    for each in &published {
        assert_eq!(
            Verifier::new(&store)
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

/// A site whose `store` is a copy of the fixture.
pub(crate) fn site_with_fixture() -> Site {
    let site = Site::new();
    for file in files(Path::new(FIXTURE)) {
        let name = Path::new("store").join(file.strip_prefix(FIXTURE).unwrap());
        site.write(name.to_str().unwrap(), fs::read(&file).unwrap());
    }
    site
}

#[test]
fn it_is_served_listed_verified_and_collected_as_it_is_and_then_takes_a_build() {
    let site = site_with_fixture();
    let server = site.serve("", &[]);
    let get = |flags: &str| site.run(&format!("get --url {} {flags}", server.url));
    assert_eq!(get("STRASSE").text(), "é");
    assert_eq!(
        site.run(&format!("ls --url {}", server.url))
            .text()
            .lines()
            .count(),
        9
    );
    site.run("verify --store store").ok();
    site.run("gc --store store --grace 0s").ok();
    assert_eq!(files(&site.path("store/blobs")).len(), 5);
    assert_eq!(site.json("store/store.json")["format"], 1);

    let rows = entries().into_iter().map(|(key, _)| format!("{key},new\n"));
    site.write("rows", rows.collect::<String>());
    let identity = site.path("store/store.json");
    fs::set_permissions(&identity, Permissions::from_mode(0o640)).unwrap();
    let built = json(
        site.run("build --store store --json rows --no-header --key 1 --value 2 --ignore-case"),
    );
    assert_eq!(built["number"], 3);
    assert_eq!(site.json("store/store.json")["format"], 2);
    assert_eq!(
        identity.metadata().unwrap().permissions().mode() & 0o777,
        0o640
    );
    wait_until("the new snapshot is served", || {
        get("strasse").text() == "new"
    });
    site.run("gc --store store --grace 0s").ok();
    assert_eq!(files(&site.path("store/manifests")).len(), 2);
    site.run("verify --store store").ok();
}

/// Computes a preparation of one table into a site's store.
struct Bench<'a>(&'a Site, &'a [u8]);

impl Workbench for Bench<'_> {
    fn read_table(&mut self, _: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped> {
        visit(self.1);
        Ok(())
    }

    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped> {
        let blob = Blob::of(bytes);
        self.0.write(&format!("store/blobs/{}", blob.hash), bytes);
        Ok(blob)
    }
}

/// A hint is too large to commit, so the fixture holds only its description. That has its hash, so
/// the bytes that are computed here are those that the release stored, or nothing would accept them.
#[tokio::test]
async fn its_hint_is_served_verified_and_kept() {
    let site = site_with_fixture();
    fs::remove_file(site.path("store/published/00000000000000000002")).unwrap();
    let store = Store::open(FIXTURE, &StoreSettings::default())
        .await
        .unwrap();
    let name = published(&store).await[0].snapshot;
    let Snapshot {
        manifest, slots, ..
    } = Snapshot::load(&store, name).await;
    let (_, hint) = preparers()
        .find(|&(scheme, _)| scheme == "simplepir")
        .unwrap();
    let shape = hint.shape(manifest.layout()).unwrap();
    hint.prepare(name, manifest.layout(), &shape, &mut Bench(&site, &slots))
        .unwrap();
    site.write(
        &format!("store/hints/{name}/simplepir"),
        include_bytes!("../fixtures/format-1-hint"),
    );

    site.run("gc --store store --grace 0s").ok();
    site.run("verify --store store").ok();
    site.check_record(&site.serve("", &[]), 8, 1000, "--scheme simplepir");

    // The other schemes do without it.
    site.write(&format!("store/hints/{name}/simplepir"), "nonsense");
    let server = site.serve("", &[]);
    site.check_record(&server, 8, 1000, "");
    assert!(site.status(&server).warnings[0].contains("hint"));
}
