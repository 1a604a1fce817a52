//! `gc` removes nothing that is served, and nothing that is not the store's.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use tokio::net::TcpSocket;

use crate::{files, flip_a_bit, harness::Site, json};

const RECORDS: &str = "--random 2KiB --record-size 1KiB";

/// Publishes a snapshot of one block, and returns that block's file.
fn publish(site: &Site, seed: u64) -> PathBuf {
    let before = files(&site.path("store/blobs"));
    site.run(&format!("build {RECORDS} --seed {seed} --store store"))
        .ok();
    let mut after = files(&site.path("store/blobs")).into_iter();
    after.find(|block| !before.contains(block)).unwrap()
}

/// Makes it look as if all that is published so far had been published two hours ago.
fn age(site: &Site) {
    let long_ago = SystemTime::now() - Duration::from_secs(2 * 3600);
    for pointer in files(&site.path("store/published")) {
        File::open(pointer).unwrap().set_modified(long_ago).unwrap();
    }
}

/// Runs `gc`, and says what it kept and why.
#[track_caller]
fn kept(site: &Site, flags: &str) -> String {
    let collected = json(site.run(&format!("gc --store store --json {flags}")));
    let kept = collected["kept"].as_array().unwrap().iter();
    let kept = kept.map(|kept| format!("{} {}", kept["number"], kept["reason"].as_str().unwrap()));
    kept.collect::<Vec<_>>().join(", ")
}

#[test]
fn damaged_snapshots_neither_count_nor_start_the_grace_period() {
    let site = Site::with_records(RECORDS);
    for seed in [2, 3] {
        flip_a_bit(&publish(&site, seed));
    }
    age(&site);
    assert_eq!(kept(&site, ""), "1 newest, 2 damaged, 3 damaged");
    for seed in [4, 5] {
        publish(&site, seed);
    }
    assert_eq!(
        kept(&site, ""),
        "1 grace, 2 grace, 3 grace, 4 newest, 5 newest"
    );
    age(&site);
    assert_eq!(kept(&site, ""), "4 newest, 5 newest");
    site.run("verify --all --store store").ok();
}

#[test]
fn nothing_goes_while_the_manifest_of_a_kept_snapshot_is_lost() {
    let site = Site::with_records(RECORDS);
    for seed in [2, 3] {
        publish(&site, seed);
    }
    let build = format!("build {RECORDS} --seed 4 --store store --json");
    let newest = json(site.run(&build));
    let manifest = format!("store/manifests/{}", newest["snapshot"].as_str().unwrap());
    fs::remove_file(site.path(&manifest)).unwrap();
    age(&site);
    site.run("gc --store store").fails(3, "nothing was removed");
    assert_eq!(files(&site.path("store/blobs")).len(), 4);
    site.run(&build).ok();
    assert_eq!(kept(&site, ""), "3 newest, 4 newest");
}

#[test]
fn a_snapshot_stays_for_an_hour_after_it_was_replaced() {
    let site = Site::with_records(RECORDS);
    publish(&site, 2);
    age(&site);
    for seed in [3, 4] {
        publish(&site, seed);
    }
    assert_eq!(
        kept(&site, "--grace 3h"),
        "1 grace, 2 grace, 3 newest, 4 newest"
    );
    assert_eq!(kept(&site, ""), "2 grace, 3 newest, 4 newest");
    assert_eq!(kept(&site, "--grace 0s"), "3 newest, 4 newest");
}

#[test]
fn what_coordinators_serve_stays_and_nothing_goes_unless_all_answer() {
    let (site, other) = (Site::with_records(RECORDS), Site::new());
    let never_polls = [("CBPIR_COORDINATOR__POLL_INTERVAL", "1h")];
    let server = site.serve("--workers 1", &never_polls);
    for seed in [2, 3, 4] {
        publish(&site, seed);
    }
    age(&site);
    let unused = TcpSocket::new_v4().unwrap();
    unused.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (url, dead) = (&server.url, unused.local_addr().unwrap());
    let before = files(&site.path("store")).len();
    site.run(&format!("gc --store store --url {url} --url http://{dead}"))
        .fails(3, "nothing was removed");
    assert_eq!(files(&site.path("store")).len(), before);

    publish(&other, 9);
    other
        .run(&format!("gc --store store --url {url}"))
        .fails(2, "check --url and --store");

    assert_eq!(
        kept(&site, &format!("--url {url}")),
        "1 served, 3 newest, 4 newest"
    );
    site.run("verify --all --store store").ok();
    site.check_record(&server, 1, 1024, "");
}

#[test]
fn no_store_is_made_among_other_files() {
    let hash = "ab".repeat(32);
    for file in ["notes.txt", ".env", "store.json", &format!("blobs/{hash}")] {
        let site = Site::new();
        site.write(&format!("used/{file}"), "{}");
        for store in ["used", "gone/../used"] {
            site.run(&format!("build {RECORDS} --store {store}"))
                .fails(2, "has files in it and is not a store");
        }
        assert_eq!(files(&site.path("used")), [site.path("used").join(file)]);
    }
}

#[test]
fn a_new_disk_takes_a_store_and_a_lost_identity_is_made_again() {
    let site = Site::new();
    fs::create_dir_all(site.path("store/lost+found")).unwrap();
    publish(&site, 1);
    site.write("store/store.json", "nonsense");
    site.run(&format!("build {RECORDS} --store store"))
        .fails(3, "delete it and build again");
    fs::remove_file(site.path("store/store.json")).unwrap();
    publish(&site, 2);
    assert_eq!(kept(&site, ""), "1 newest, 2 newest");
}

#[test]
fn only_what_has_exactly_the_stores_names_is_read_or_removed() {
    let site = Site::new();
    let built = json(site.run(&format!("build {RECORDS} --store store --json")));
    let snapshot = built["snapshot"].as_str().unwrap();
    let (hash, id) = ("ab".repeat(32), "cd".repeat(16));
    let foreign = [
        format!("blobs/{}", hash.to_uppercase()),
        format!("blobs/{hash}/photo.jpg"),
        format!("manifests/{hash}.bak"),
        "manifests/draft#1".into(),
        "manifests/two\nlines".into(),
        "published/7".into(),
        "published/notes#2".into(),
        format!("hints/{hash}/notes.txt"),
        format!("hints/{snapshot}/notes.txt"),
        format!("staging/{id}/notes.txt"),
        "staging/mine/.tmpA1b2C3".into(),
        "leases/gc-notes".into(),
    ];
    let own = [
        format!("manifests/{hash}"),
        format!("manifests/{hash}#1"),
        format!("hints/{hash}/simplepir"),
        format!("staging/{id}/.tmpA1b2C3"),
    ];
    for file in foreign.iter().chain(&own) {
        site.write(&format!("store/{file}"), "x");
    }
    fs::create_dir(site.path("store/hints/empty")).unwrap();
    site.run("verify --all --store store").ok();
    assert_eq!(json(site.run("gc --store store --json"))["freed_bytes"], 4);
    let exists = |file: &String| site.path("store").join(file).exists();
    assert!(foreign.iter().all(exists) && !own.iter().any(exists));
    assert!(site.path("store/hints/empty").exists());
}
