//! A sound snapshot is never given up for one that is damaged.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;

use crate::{
    damage::{delete, flip_a_byte},
    harness::{Process, Site, wait_until},
    lists::{list, numbered},
};

const FLAGS: &str = "--hint --no-packing --list-keys";

/// The files of the index and the hint in the snapshot of this `summary`.
fn downloads(site: &Site, summary: &Value) -> [PathBuf; 2] {
    let table = site.newest_table(summary);
    let hint = table.preparation("simplepir").unwrap().download;
    [table.index.unwrap().blob, hint].map(|blob| site.blob(blob.hash))
}

/// Looks a key up as a client that has nothing cached.
#[track_caller]
fn value_of_k1(site: &Site, server: &Process, scheme: &str) -> String {
    let _ = fs::remove_dir_all(site.path("cache"));
    site.run(&format!("get k1 --url {} --scheme {scheme}", server.url))
        .text()
}

#[test]
fn bad_updates_displace_nothing_even_after_a_restart_and_a_mended_one_takes_over() {
    let site = Site::new();
    site.build(&numbered(500, "first "), FLAGS);
    let server = site.serve("", &[]);
    type Harm = fn(&Path);
    let harms: [(usize, Harm); 4] = [(0, delete), (1, delete), (0, flip_a_byte), (1, flip_a_byte)];
    let mut damaged = PathBuf::new();
    for (number, (download, harm)) in (2..).zip(harms) {
        server.while_frozen(|| {
            let entries = numbered(500 + 100 * number, &format!("{number} "));
            damaged = downloads(&site, &site.build(&entries, FLAGS))[download].clone();
            harm(&damaged);
        });
        let warning = format!("snapshot {number} cannot be served");
        site.wait_for_warning(&server, &warning);
        assert_eq!(value_of_k1(&site, &server, "simplepir"), "first 1");
        assert_eq!(server.metric("update_stuck"), 1.0);
    }

    drop(server);
    let server = site.serve("", &[]);
    site.wait_for_warning(&server, "snapshot 1 is served instead");
    assert!(server.log().contains("an update will not load"));
    assert_eq!(value_of_k1(&site, &server, "simplepir"), "first 1");
    flip_a_byte(&damaged);
    wait_until("the mended snapshot takes over", || {
        value_of_k1(&site, &server, "xpir") == "5 1"
    });
}

#[test]
fn an_empty_pointer_is_passed_over_and_a_rollback_or_a_build_gets_past_it() {
    let site = Site::new();
    site.build(&list([("k1", "first")]), "");
    site.write("store/published/00000000000000000002", "");
    let server = site.serve("", &[]);
    site.wait_for_warning(&server, "snapshot 2 cannot be served");
    assert_eq!(value_of_k1(&site, &server, "auto"), "first");
    assert_eq!(site.publish("rollback")["restored"], 1);
    wait_until("all is well", || server.metric("update_stuck") == 0.0);

    site.write("store/published/00000000000000000004", "");
    site.build(&list([("k1", "second")]), "");
    wait_until("the build is served", || {
        value_of_k1(&site, &server, "auto") == "second"
    });
}

#[test]
fn new_clients_are_served_while_the_store_is_away() {
    let site = Site::new();
    site.build(&numbered(4000, &"v".repeat(100)), "");
    site.update(&list([("k1", "changed")]), &[], "");
    let server = site.serve("", &[("CBPIR_COORDINATOR__SCHEMES", "")]);
    fs::rename(site.path("store"), site.path("away")).unwrap();
    for scheme in ["auto", "packed", "xpir", "download"] {
        assert_eq!(value_of_k1(&site, &server, scheme), "changed");
    }
    assert!(server.metric("held_bytes") > 400_000.0);
    assert!(site.status(&server).ready);
}

#[test]
fn a_restart_brings_no_older_value_back_while_the_changes_load() {
    let site = Site::new();
    site.build(&list([("k1", "old")]), "");
    let workers = [site.worker(&[])];
    drop(site.coordinator(&workers, "", &[]));
    site.update(&list([("k1", "new")]), &[], "");
    // The worker has the base warm, which is all of the first snapshot.
    let coordinator = site.coordinator(&workers, "", &[]);
    assert_eq!(value_of_k1(&site, &coordinator, "auto"), "new");
    assert_eq!(coordinator.log().matches("serving a snapshot").count(), 1);
}
