//! A wrong input does not replace good data unasked.

use crate::{files, harness::Site, json};

const LIST: &str = "build list --format lines --store store";

fn write_list(site: &Site, keys: u32) {
    let list: String = (0..keys).map(|key| format!("{key}\n")).collect();
    site.write("list", list);
}

#[test]
fn under_half_of_the_entries_need_replace() {
    let site = Site::new();
    write_list(&site, 101);
    site.run(LIST).ok();
    let before = files(&site.path("store")).len();
    write_list(&site, 50);
    site.run(LIST)
        .fails(2, "50, under half of the 101")
        .fails(2, "--replace");
    assert_eq!(files(&site.path("store")).len(), before);
    write_list(&site, 51);
    site.run(LIST).ok();
    write_list(&site, 1);
    assert_eq!(
        json(site.run(&format!("{LIST} --replace --json")))["number"],
        3
    );

    let site = Site::with_records("--random 8KiB --record-size 1KiB");
    site.write("cut", [0; 3 << 10]);
    site.run("build cut --record-size 1KiB --store store")
        .fails(2, "3, under half of the 8");
}

#[test]
fn another_kind_of_contents_or_key_rule_needs_replace() {
    let site = Site::new();
    write_list(&site, 1);
    site.write("folder/0", "");
    site.run(LIST).ok();
    for (input, words) in [
        ("list --format lines --ignore-case", "with --ignore-case"),
        ("folder --ignore-case", "the paths of a folder"),
        ("list --record-size 2", "numbered records"),
        ("list --record-size 1", "records of 2 bytes"),
        ("list --format lines", "a table or list"),
    ] {
        let build = format!("build {input} --store store");
        site.run(&build).fails(2, words).fails(2, "--replace");
        site.run(&format!("{build} --replace")).ok();
        site.run(&build).ok();
    }
}

#[test]
fn a_damaged_manifest_neither_stops_a_build_nor_lifts_the_guard() {
    let site = Site::new();
    write_list(&site, 10);
    site.run(LIST).ok();
    write_list(&site, 11);
    let newest = json(site.run(&format!("{LIST} --json")));
    let manifest = format!("store/manifests/{}", newest["snapshot"].as_str().unwrap());
    site.write(&manifest, "nonsense");
    write_list(&site, 4);
    site.run(LIST).fails(2, "the 10 in snapshot 1");
    write_list(&site, 11);
    site.run(LIST).ok();
    site.run("verify --all --store store").ok();
}

#[test]
fn the_summary_says_when_a_hint_or_a_key_list_is_dropped() {
    let site = Site::new();
    let dropped = |keys, flags: &str| {
        write_list(&site, keys);
        let summary = site.run(&format!("{LIST} {flags}")).text();
        ["pass --hint", "pass --list-keys"].map(|advice| summary.contains(advice))
    };
    assert_eq!(dropped(4, "--hint --list-keys"), [false, false]);
    // The snapshot is the same, and so keeps its hint.
    assert_eq!(dropped(4, "--list-keys"), [false, false]);
    assert_eq!(dropped(5, ""), [true, true]);
    assert_eq!(dropped(6, ""), [false, false]);
}
