//! `update`, `compact` and `rollback`: what they store, what they refuse, and what happens in a race.

use std::{
    fs,
    process::{Command, Stdio},
};

use crate::{
    files,
    harness::{Ran, Site},
    json,
    lists::{List, list, numbered},
};

fn site_with(entries: &List, flags: &str) -> Site {
    let site = Site::new();
    site.build(entries, flags);
    site
}

/// Starts eight updates at once, two of which compact, and checks that the database has them all.
pub(crate) fn race_eight_updates(site: &Site, store: &str) {
    let mut expected = numbered(100, "old");
    let build =
        |entries: &List| format!("build {} --no-packing --json", site.input("all", entries));
    site.run(&format!("{} {store}", build(&expected))).ok();
    let start = |racer: usize| {
        let value = "v".repeat(if racer < 2 { 300_000 } else { racer });
        let changes = list([(&format!("k{racer}"), &value), (&format!("new{racer}"), "")]);
        let input = site.input(&racer.to_string(), &changes);
        expected.extend(changes);
        let mut update = site.command(&format!("update {input} --json {store}"));
        update.stdout(Stdio::piped()).stderr(Stdio::piped());
        update.spawn().unwrap()
    };
    let racers: Vec<_> = (0..8).map(start).collect();
    let number = |racer: std::process::Child| {
        let summary = json(Ran(racer.wait_with_output().unwrap()));
        summary["number"].as_u64().unwrap()
    };
    let mut numbers: Vec<_> = racers.into_iter().map(number).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(2..10));
    let compacted = json(site.run(&format!("compact --json {store}")));
    let built = json(site.run(&format!("{} --store expected", build(&expected))));
    assert_eq!(compacted["snapshot"], built["snapshot"]);
}

#[test]
fn of_eight_updates_at_once_none_is_lost() {
    race_eight_updates(&Site::new(), "--store store");
}

#[test]
fn compacting_gives_the_snapshot_that_a_build_gives() {
    for flags in ["", "--hint --list-keys --ignore-case --slot-size 8192"] {
        let mut entries = numbered(3000, &"v".repeat(100));
        let site = site_with(&entries, flags);
        let changes = numbered(3100, "new").split_off("k3");
        let summary = site.update(&changes, &["k1", "k10", "unknown"], "");
        let counts = ["added", "deleted", "not_found", "entries"].map(|it| summary[it].clone());
        assert_eq!(counts, [100, 2, 1, 3098]);
        entries.extend(changes);
        entries.retain(|key, _| key != "k1" && key != "k10");
        let built = Site::new().build(&entries, flags);
        assert_eq!(site.publish("compact")["snapshot"], built["snapshot"]);
        assert_eq!(site.publish("compact")["published"], false);
    }
}

#[test]
fn an_update_stores_its_changes_alone_and_reads_any_format() {
    let site = site_with(&numbered(20_000, "value "), "--no-packing");
    let stored = || -> u64 {
        let all = files(&site.path("store"));
        all.iter().map(|file| file.metadata().unwrap().len()).sum()
    };
    site.write("csv", "\u{feff}key;value\r\nk1;a\r\n");
    site.write("lines", "k2\n");
    site.write("hosts", "::1 k3\n");
    let inputs = [
        "csv --key key --value value",
        "lines --format lines",
        "hosts --format hosts",
    ];
    for input in inputs {
        let before = stored();
        assert_eq!(site.publish(&format!("update {input}"))["changed"], 1);
        assert!(stored() - before < 8000);
        let again = site.publish(&format!("update {input}"));
        assert!(again["published"] == false && again["unchanged"] == 1);
    }
}

#[test]
fn what_would_change_the_database_in_an_unclear_way_is_refused() {
    let site = site_with(&numbered(10, "v"), "--slot-size 4096");
    let changes = site.input("changes", &list([("k1", "new")]));
    let large = site.input("large", &list([("k1", &"v".repeat(5000))]));
    site.write("deleted", "k1\n");
    site.write("twice", "k,v\nk1,a\nk1,b\n");
    for (line, words) in [
        (format!("update {changes} --delete deleted"), "k1"),
        ("update twice --key k --value v".into(), "--duplicates"),
        (format!("update {changes} --ignore-case"), "only a build"),
        (format!("update {changes} --duplicates all"), "only a build"),
        ("update changes.jsonl --key k".into(), "--value"),
        ("rollback --to 7".into(), "no snapshot 7"),
        (format!("update {large}"), "--slot-size"),
        ("update deleted --record-size 3".into(), "has keys"),
        (format!("update {changes} --db other"), "other"),
        ("rollback".into(), "first build"),
    ] {
        site.run(&format!("{line} --store store")).fails(2, words);
    }
    assert_eq!(files(&site.path("store/published")).len(), 1);
}

#[test]
fn a_rollback_to_a_damaged_snapshot_is_refused() {
    let site = Site::new();
    let first = site.build(&list([("key", "first")]), "");
    site.build(&list([("key", "second")]), "");
    fs::remove_file(site.blob(site.newest_table(&first).blocks[0])).unwrap();
    site.run("rollback --store store").fails(3, "snapshot 1");
    assert_eq!(files(&site.path("store/published")).len(), 2);
}

#[test]
fn a_rollback_from_a_damaged_compaction_asks_where_to_and_loses_no_update() {
    let site = site_with(&numbered(10, "v"), "");
    let updated = site.update(&list([("k1", "new")]), &[], "");
    let compacted = site.publish("compact");
    fs::remove_file(site.blob(site.newest_table(&compacted).blocks[0])).unwrap();
    site.run("rollback --store store").fails(2, "--to");
    assert_eq!(
        site.publish("rollback --to 2")["snapshot"],
        updated["snapshot"]
    );
    assert_eq!(site.update(&list([("k2", "new")]), &[], "")["entries"], 10);
}

#[test]
fn an_update_that_is_killed_or_fills_the_disk_leaves_the_newest_snapshot_whole() {
    let site = site_with(&numbered(5000, &"v".repeat(200)), "--no-packing");
    let stored = || {
        let mut all = files(&site.path("store"));
        all.sort();
        all
    };
    let before = stored();
    let few = site.input("few", &list([("k1", "new")]));
    let many = site.input("many", &numbered(2000, &"w".repeat(200)));
    // A limit on the size of files, in units of 512 bytes, fails a write as a full disk does.
    for (limit, input) in [(0, &few), (7, &few), (7, &many), (1500, &many)] {
        let script =
            format!("trap '' XFSZ; ulimit -f {limit}; exec \"$0\" update {input} --store store");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_cbpir")]);
        Ran(shell.current_dir(site.path("")).output().unwrap()).fails(3, "too large");
        assert_eq!(stored(), before);
    }
    // The hint comes last and takes a while, so the update is still running at both steps.
    for folder in ["store/staging", "store/blobs"] {
        let count = || files(&site.path(folder)).len();
        let (goal, line) = (count() + 1, format!("update {many} --hint --store store"));
        let mut update = site.command(&line).spawn().unwrap();
        while count() < goal && update.try_wait().unwrap().is_none() {
            std::thread::yield_now();
        }
        update.kill().unwrap();
        update.wait().unwrap();
        site.run("verify --all --store store").ok();
    }
    site.run("gc --store store").ok();
    assert_eq!(site.publish(&format!("update {few}"))["changed"], 1);
}
