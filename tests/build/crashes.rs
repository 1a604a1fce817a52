//! Builds that are killed, interrupted, or run out of room.

use std::{
    collections::BTreeSet,
    io::Write,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use nix::sys::signal::Signal;

use crate::{
    build_from_pipe, files,
    harness::{Ran, Site, send, wait_until},
    json,
};

const FIRST: &str = "--random 16KiB --record-size 1KiB";
/// A hundred blocks of 4 KiB, whose manifest takes 7 KB.
const UPDATE: &str = "build --store store --random 300KiB --record-size 1KiB --slot-size 4096 --block-slots 1 --no-packing";

/// Checks every published snapshot, and counts them.
#[track_caller]
fn sound_snapshots(site: &Site) -> usize {
    json(site.run("verify --all --store store --json"))
        .as_array()
        .unwrap()
        .len()
}

fn stored(site: &Site) -> BTreeSet<PathBuf> {
    files(&site.path("store")).into_iter().collect()
}

#[test]
fn a_killed_build_leaves_the_previous_snapshot_served_and_gc_removes_its_remains() {
    let steps = [
        ("staging", 1),
        ("blobs", 1),
        ("blobs", 50),
        ("blobs", 100),
        ("manifests", 1),
    ];
    // On a busy machine a build may end before it is killed. That shows nothing, so all is repeated.
    let attempt = |_| {
        let site = Site::with_records(FIRST);
        let (server, before) = (site.serve("--workers 1", &[]), stored(&site));
        for (seed, (folder, new_files)) in (2..).zip(steps) {
            kill_build(&site, seed, folder, new_files);
            if sound_snapshots(&site) > 1 {
                return None;
            }
            site.check_record(&server, 15, 1024, "");
        }
        Some((site, before))
    };
    let (site, before) = (0..10)
        .find_map(attempt)
        .expect("in each attempt a killed build published a snapshot");
    assert_ne!(stored(&site), before);
    site.run("gc --store store").ok();
    assert_eq!(stored(&site), before);
    site.run(UPDATE).ok();
    assert_eq!(sound_snapshots(&site), 2);
}

/// Starts a build, and kills it once it has put `new_files` into `folder`.
fn kill_build(site: &Site, seed: u64, folder: &str, new_files: usize) {
    let count = || files(&site.path("store").join(folder)).len();
    let goal = count() + new_files;
    // The hint comes last and takes a while, so that the build is still running at every step.
    let mut build = site.command(&format!("{UPDATE} --seed {seed} --hint"));
    let mut build = build.spawn().unwrap();
    while count() < goal && build.try_wait().unwrap().is_none() {
        std::thread::yield_now();
    }
    build.kill().unwrap();
    let status = build.wait().unwrap();
    assert!(
        matches!(status.code(), None | Some(0)),
        "it failed by itself"
    );
}

#[test]
fn a_build_that_runs_out_of_room_at_any_step_publishes_nothing() {
    let site = Site::with_records(FIRST);
    site.write(
        "keys",
        (0..2000).map(|key| format!("{key}\n")).collect::<String>(),
    );
    let before = stored(&site);
    // A limit on the size of files, in units of 512 bytes, fails a write as a full disk does.
    for (limit, line, place) in [
        (7, UPDATE, "cannot write to"),
        (9, UPDATE, "manifests"),
        (99, &format!("{UPDATE} --hint"), "cannot write to"),
        (
            9,
            "build keys --format lines --replace --store store",
            "--temp-dir",
        ),
    ] {
        let script = format!("trap '' XFSZ; ulimit -f {limit}; exec \"$0\" {line}");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_cbpir")])
            .current_dir(site.path(""));
        Ran(shell.output().unwrap())
            .fails(3, place)
            .fails(3, "too large");
        assert_eq!(sound_snapshots(&site), 1);
        assert_eq!(stored(&site), before);
    }
}

#[test]
fn ctrl_c_during_an_update_removes_the_blocks_that_it_added_and_no_others() {
    let site = Site::with_records(FIRST);
    site.write(&format!("store/blobs/{}", "ab".repeat(32)), "not needed");
    let before = stored(&site);
    // Each of its many thousand blocks is synced, so the build is far from done when it is stopped.
    let mut build =
        site.command("build --store store --random 1GiB --record-size 1KiB --block-slots 1");
    let build = build.stderr(Stdio::piped()).spawn().unwrap();
    wait_until("blocks are stored", || {
        files(&site.path("store/blobs")).len() > 10
    });
    send(&build, Signal::SIGINT);
    Ran(build.wait_with_output().unwrap()).fails(130, "interrupted");
    assert_eq!((stored(&site), sound_snapshots(&site)), (before, 1));
}

#[test]
fn ctrl_c_ends_a_build_that_waits_for_its_input_and_leaves_nothing() {
    let site = Site::with_records(FIRST);
    let (build, mut input) = build_from_pipe(&site, "--replace --store store");
    input.write_all(b"key\n").unwrap();
    let staged = || site.path("store/staging").read_dir().unwrap().count();
    wait_until("the build has started", || staged() == 1);
    site.run("gc --store store").fails(3, "nothing was removed");
    send(&build, Signal::SIGINT);
    Ran(build.wait_with_output().unwrap()).fails(130, "interrupted");
    assert_eq!((staged(), sound_snapshots(&site)), (0, 1));
}

#[test]
fn a_first_build_that_fails_leaves_the_folder_as_it_found_it() {
    let site = Site::new();
    site.write("twice", "::1 key\n::2 key\n");
    std::fs::create_dir(site.path("empty")).unwrap();
    for store in ["new/store", "empty", "gone/../empty"] {
        site.run(&format!("build twice --format hosts --store {store}"))
            .fails(2, "--duplicates");
    }
    assert!(!site.path("new").exists());
    assert_eq!(site.path("empty").read_dir().unwrap().count(), 0);
}

#[test]
fn ctrl_c_removes_a_new_store_unless_another_build_uses_it() {
    let site = Site::new();
    let start = |builds| {
        let started = build_from_pipe(&site, "--replace --store store");
        let staged = || {
            site.path("store/staging")
                .read_dir()
                .map_or(0, Iterator::count)
        };
        wait_until("the build has started", || staged() == builds);
        started
    };
    let interrupt = |(build, _input): (Child, _)| {
        send(&build, Signal::SIGINT);
        Ran(build.wait_with_output().unwrap()).fails(130, "interrupted");
    };
    interrupt(start(1));
    assert!(!site.path("store").exists());

    let first = start(1);
    let mine = ["store/hints/mine", "store/staging/mine"];
    for file in mine {
        site.write(file, "kept");
    }
    interrupt(first);
    assert_eq!(stored(&site), mine.map(|file| site.path(file)).into());
    std::fs::remove_dir_all(site.path("store")).unwrap();

    let (first, (second, mut input)) = (start(1), start(2));
    interrupt(first);
    input.write_all(b"key\n").unwrap();
    drop(input);
    Ran(second.wait_with_output().unwrap()).ok();
    assert_eq!(sound_snapshots(&site), 1);

    std::fs::remove_dir_all(site.path("store")).unwrap();
    let first = start(1);
    site.run(UPDATE).ok();
    interrupt(first);
    assert_eq!(sound_snapshots(&site), 1);
}
