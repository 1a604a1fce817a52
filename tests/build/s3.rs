//! Every command on a real S3 service. `.ci/s3` starts one, and names it in `AWS_*` variables.

use std::{env, process::Stdio};

use cbpir_core::{RandomId, format::random_record};
use nix::sys::signal::Signal;

use crate::{
    build_from_pipe, files, flip_a_bit,
    harness::{Process, Ran, Site, send, wait_until},
    json,
};

const CACHE: (&str, &str) = ("CBPIR_BLOCK_CACHE__DIR", "blocks");

/// The flag for a store that no other test uses.
fn new_store() -> String {
    let bucket = env::var("S3_TEST_BUCKET").expect("run these tests with .ci/s3");
    format!("--store s3://{bucket}/tests/{}", RandomId::generate())
}

fn serve(site: &Site, store: &str) -> Process {
    let server = site.start(&format!("serve --workers 2 {store}"), &[CACHE]);
    site.wait_ready(&server, &[]);
    server
}

fn small(store: &str, seed: u64) -> String {
    format!("build --random 12KiB --record-size 1KiB --block-slots 1 --seed {seed} --json {store}")
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn blocks_of_several_parts_are_built_verified_and_served() {
    let (site, store) = (Site::new(), new_store());
    let build = "build --random 20MiB --record-size 1KiB --seed 1 --block-slots 2048 --hint --json";
    let remote = json(site.run(&format!("{build} {store}")));
    assert_eq!(remote, json(site.run(&format!("{build} --store store"))));
    assert_eq!(
        json(site.run(&format!("{build} {store}")))["published"],
        false
    );
    site.run(&format!("verify {store}")).ok();
    let server = serve(&site, &store);
    site.check_record(&server, 0, 1024, "--scheme xpir");
    site.check_record(&server, 20_479, 1024, "--scheme simplepir");
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn a_flipped_bit_in_the_cache_is_fetched_again_and_retired_blocks_are_dropped() {
    let (site, store) = (Site::new(), new_store());
    let blocks = || files(&site.path("blocks"));
    site.run(&small(&store, 1)).ok();
    drop(serve(&site, &store));
    assert_eq!(blocks().len(), 4);
    blocks().iter().for_each(|block| flip_a_bit(block));
    let server = site.start(
        &format!("serve --workers 2 {store}"),
        &[CACHE, ("CBPIR_COORDINATOR__POLL_INTERVAL", "100ms")],
    );
    site.wait_ready(&server, &[]);
    site.check_record(&server, 11, 1024, "");
    assert!(server.log().contains("fetching it again"));

    site.write("folder/a key", random_record(7, 0, 100));
    site.run(&format!("build folder --list-keys --replace {store}"))
        .ok();
    let list = format!("ls --url {}", server.url);
    wait_until("the update is served", || {
        site.run(&list).0.stdout == b"a key\n"
    });
    let get = site
        .command(&format!("get --url {}", server.url))
        .arg("a key")
        .output();
    assert_eq!(Ran(get.unwrap()).ok(), random_record(7, 0, 100));
    wait_until("only the new block is cached", || blocks().len() == 1);
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn racing_builds_all_publish_and_gc_keeps_the_last_two() {
    let (site, store) = (Site::new(), new_store());
    let start = |seed| {
        site.command(&small(&store, seed))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let number = |build: std::process::Child| {
        json(Ran(build.wait_with_output().unwrap()))["number"].as_u64()
    };
    let mut numbers = [1, 2, 3, 4, 5].map(start).map(number);
    numbers.sort();
    assert_eq!(numbers, [1, 2, 3, 4, 5].map(Some));
    let collected = json(site.run(&format!("gc --grace 0s --json {store}")));
    assert_eq!(collected["removed"].as_array().unwrap().len(), 3);
    assert!(collected["freed_bytes"].as_u64().unwrap() > 3 * 4 * 4096);
    assert_eq!(
        json(site.run(&format!("gc --grace 0s --json {store}")))["freed_bytes"],
        0
    );
    assert_eq!(
        json(site.run(&format!("verify --all --json {store}")))
            .as_array()
            .unwrap()
            .len(),
        2
    );
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn no_store_is_made_among_other_objects_and_gc_waits_by_the_services_clock() {
    let (site, outer) = (Site::new(), new_store());
    let store = format!("{outer}/inner");
    for seed in [1, 2, 3] {
        site.run(&small(&store, seed)).ok();
    }
    site.run(&small(&outer, 1))
        .fails(2, "has files in it and is not a store");
    site.run(&format!("build --random 1 --record-size 1 {store}"))
        .fails(2, "--replace");
    let collected = json(site.run(&format!("gc --json {store}")));
    assert_eq!(collected["kept"][0]["reason"], "grace");
    assert_eq!(collected["freed_bytes"], 0);
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn gc_removes_nothing_until_a_running_build_is_interrupted() {
    let (site, store) = (Site::new(), new_store());
    site.run(&small(&store, 1)).ok();
    let (build, mut input) = build_from_pipe(&site, &format!("--replace {store}"));
    // This is more than a pipe holds, so the build is reading by the time that it is written.
    std::io::Write::write_all(&mut input, &b"key\n".repeat(1 << 19)).unwrap();
    site.run(&format!("gc {store}"))
        .fails(3, "nothing was removed");
    send(&build, Signal::SIGINT);
    Ran(build.wait_with_output().unwrap()).fails(130, "`cbpir gc` frees");
    site.run(&format!("gc {store}")).ok();
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn a_missing_store_or_bucket_and_a_wrong_key_each_get_one_clear_line() {
    let (site, store) = (Site::new(), new_store());
    site.run(&format!("verify {store}"))
        .fails(2, "there is no store");
    site.run("verify --store s3://no-such-bucket/x")
        .fails(2, "there is no store");
    let wrong = [("CBPIR_S3__SECRET_ACCESS_KEY", "hunter2")];
    let refused = site
        .run_with(&small(&store, 1), &wrong)
        .fails(3, "access is denied");
    assert!(!refused.stderr().contains("hunter2"));
    site.run_with(&small(&store, 1), &[("AWS_ALLOW_HTTP", "false")])
        .fails(2, "s3.allow_http");
    // Plain HTTP must work where there are no certificate authorities at all.
    site.write("empty/none.pem", "");
    site.run_with(
        &small(&store, 1),
        &[
            ("SSL_CERT_FILE", "empty/none.pem"),
            ("SSL_CERT_DIR", "empty"),
        ],
    )
    .ok();
}

#[test]
#[ignore = "needs the S3 service that .ci/s3 starts"]
fn of_eight_updates_at_once_none_is_lost() {
    crate::updates::race_eight_updates(&Site::new(), &new_store());
}
