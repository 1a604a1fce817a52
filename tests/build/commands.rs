//! Flags, output and exit codes.

use std::fs::File;

use crate::{
    files, flip_a_bit,
    harness::{Ran, Site},
    json,
};

#[test]
fn the_summary_gives_the_entries_the_padding_and_the_cost_of_a_lookup() {
    let site = Site::new();
    let build = "build --random 64KiB --record-size 32 --store store";
    let text = site.run(build).text();
    for words in [
        "Published snapshot 1",
        "entries  2048",
        "padding  5.9%",
        "68.0 KiB once with download",
    ] {
        assert!(text.contains(words), "{text}");
    }
    let again = json(site.run(&format!("{build} --hint --json")));
    assert_eq!(
        (&again["published"], &again["number"]),
        (&true.into(), &2.into())
    );
    assert_eq!(again["lookups"][1]["setup_bytes"], 4096 * 4352);
}

#[test]
fn standard_input_gives_the_snapshot_that_the_file_gives() {
    let site = Site::new();
    site.write("rows", "ab:1\ncd:2\n");
    for flags in [
        "--no-header --delimiter : --key 1 --value 2",
        "--format lines",
        "--record-size 5",
    ] {
        let from_file = json(site.run(&format!(
            "build rows --store store --replace --json {flags}"
        )));
        let mut piped = site.command(&format!("build - --store store --json {flags}"));
        let piped = json(Ran(piped
            .stdin(File::open(site.path("rows")).unwrap())
            .output()
            .unwrap()));
        assert_eq!(
            (&piped["snapshot"], &piped["entries"]),
            (&from_file["snapshot"], &2.into())
        );
    }
}

#[test]
fn a_mistake_exits_with_2_and_says_what_to_do() {
    let site = Site::new();
    site.write("in/t.csv", "id,v\na,1\na,2\n");
    for (line, words) in [
        ("build nothing.csv --key id", "cannot read nothing.csv"),
        ("build in/t.csv", "--key COLUMN"),
        ("build in --key id", "is a folder"),
        ("verify", "there is no store"),
        ("gc", "there is no store"),
        (
            "build in/t.csv --key id",
            "in/t.csv line 3: key \"a\" is also on line 2",
        ),
        (
            "build in/t.csv --key id --encoding klingon",
            "not an encoding",
        ),
        ("build in/t.csv --format csv", "--key"),
        ("build in --slot-size 5000", "multiple of 4096"),
        ("build --random 0 --record-size 1", "at least one record"),
    ] {
        site.run(&format!("{line} --store store")).fails(2, words);
    }
    assert!(!site.path("store").exists());
    site.run("build in --store store").ok();
    site.run("gc --keep 1 --store store").fails(2, "at least 2");
    std::fs::remove_dir_all(site.path("store/published")).unwrap();
    site.run("verify --store store").fails(3, "no snapshot");
}

#[test]
fn verify_names_a_damaged_block_and_gc_removes_its_snapshot() {
    let site = Site::with_records("--random 4KiB --record-size 1KiB");
    let block = files(&site.path("store/blobs")).remove(0);
    for seed in [2, 3] {
        site.run(&format!(
            "build --random 4KiB --record-size 1KiB --seed {seed} --store store"
        ))
        .ok();
    }
    flip_a_bit(&block);
    assert!(site.run("verify --store store").text().contains("is sound"));
    let report = site
        .run("verify --all --store store")
        .fails(3, "damaged")
        .0
        .stdout;
    assert!(
        String::from_utf8(report)
            .unwrap()
            .contains(block.file_name().unwrap().to_str().unwrap())
    );
    assert_eq!(
        json(site.run("gc --store store --grace 0s --json"))["removed"][0]["number"],
        1
    );
    assert!(!block.exists());
    site.run("verify --all --store store").ok();
}
