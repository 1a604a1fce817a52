//! Placement, failover and scaling.

use std::fs;

use cbpir_core::{
    SchemeSpec,
    wire::{ProblemKind::*, Status},
};
use nix::sys::signal::Signal;

use crate::{
    harness::{Process, Site, wait_until},
    http::{Http, xpir_queries},
    requests::retrieve,
};

/// Twelve blocks of four slots.
pub(crate) const RECORDS: &str =
    "--random 192000 --record-size 4000 --slot-size 4096 --block-slots 4";

fn loads(status: &Status) -> Vec<usize> {
    let mut loads: Vec<_> = status
        .workers
        .iter()
        .map(|worker| worker.blocks.len())
        .collect();
    loads.sort_unstable();
    loads
}

pub(crate) fn restart(site: &Site, worker: &mut Process) {
    worker.kill();
    *worker = site.start(
        &format!(
            "worker --store store --threads 1 --listen {}",
            worker.address()
        ),
        &[],
    );
}

pub(crate) fn block_file(site: &Site, coordinator: &Process, block: usize) -> std::path::PathBuf {
    let hash = Http::to(coordinator).table().blocks[block];
    site.path(&format!("store/blobs/{hash}"))
}

#[test]
fn each_worker_loads_and_sums_only_its_own_blocks() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(3, "--replicas 1", &[]);
    site.check_record(&coordinator, 47, 4000, "");
    let status = site.status(&coordinator);
    let mut blocks: Vec<_> = status
        .workers
        .iter()
        .flat_map(|worker| worker.blocks.clone())
        .collect();
    blocks.sort_unstable();
    assert_eq!((blocks, &status.warnings), ((0..12).collect(), &Vec::new()));
    for worker in &workers {
        assert_eq!(worker.metric("mapped_bytes"), 4.0 * 4.0 * 4096.0);
        assert!(worker.metric("scans_total") > 0.0);
        Http::to(worker).get("/readyz").ok();
    }
    let text = site
        .run(&format!("status --url {}", coordinator.url))
        .text();
    assert!(
        text.contains(&status.workers[0].kernel) && text.contains("12 of 12"),
        "{text}"
    );
    assert!(
        text.contains("loaded") && !text.contains("mapped"),
        "{text}"
    );
}

#[test]
fn a_worker_lost_between_rounds_is_replayed_on_its_replicas() {
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let site = Site::with_records(RECORDS);
        let (workers, coordinator) = site.cluster(3, "", &[]);
        let http = Http::to(&coordinator);
        let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[2, 2]);
        let queries = xpir_queries(&plan, 1);
        let session = http.open(&open);
        http.upload(&session, 0, &queries[0]).ok();
        wait_until("the first round is folded", || {
            workers[1].metric("scans_total") > 0.0
        });
        workers[1].signal(signal);
        http.upload(&session, 1, &queries[1]).ok();
        http.upload(&session, 2, &queries[2]).ok();
        let replayed = http.answer(&session).ok().body;
        assert!(
            replayed
                == http
                    .send("POST", "/v1/retrieve", &retrieve(&open, queries))
                    .ok()
                    .body
        );
        assert!(coordinator.log().contains("a share failed"));
        site.check_record(&coordinator, 47, 4000, "");
    }
}

#[test]
fn a_block_on_no_live_worker_is_a_503_and_a_restart_moves_nothing() {
    let site = Site::with_records(RECORDS);
    let (mut workers, coordinator) = site.cluster(
        2,
        "--replicas 1",
        &[("CBPIR_COORDINATOR__REBUILD_AFTER", "1h")],
    );
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[]);
    let (session, before) = (http.open(&open), site.status(&coordinator));
    workers[0].kill();
    http.upload(&session, 0, &xpir_queries(&plan, 1)[0]).ok();
    http.answer(&session).refused(
        503,
        BlocksUnavailable,
        "is on no live worker (6 blocks in all)",
    );
    http.send("POST", "/v1/sessions", &open).refused(
        503,
        BlocksUnavailable,
        "is on no live worker",
    );
    http.get("/readyz")
        .refused(503, BlocksUnavailable, "is on no live worker");
    assert_eq!(loads(&site.status(&coordinator)), [0, 6]);

    restart(&site, &mut workers[0]);
    site.wait_ready(&coordinator, &[]);
    site.check_record(&coordinator, 0, 4000, "");
    let blocks = |status: Status| {
        status
            .workers
            .into_iter()
            .map(|worker| worker.blocks)
            .collect::<Vec<_>>()
    };
    wait_until("the blocks are where they were", || {
        blocks(site.status(&coordinator)) == blocks(before.clone())
    });
}

#[test]
fn lost_replicas_are_rebuilt_and_a_worker_that_joins_takes_its_share() {
    let site = Site::with_records(RECORDS);
    let (mut workers, coordinator) =
        site.cluster(3, "", &[("CBPIR_COORDINATOR__REBUILD_AFTER", "200ms")]);
    workers[2].kill();
    wait_until("two workers have everything", || {
        loads(&site.status(&coordinator)) == [0, 12, 12]
    });
    restart(&site, &mut workers[2]);
    wait_until("the load is even again", || {
        site.check_record(&coordinator, 20, 4000, "");
        loads(&site.status(&coordinator)) == [8, 8, 8]
    });
}

#[test]
fn a_name_is_resolved_to_workers_and_two_coordinators_share_them() {
    let site = Site::with_records(RECORDS);
    let worker = site.worker(&[("CBPIR_WORKER__LEASE_WAIT", "1h")]);
    Http::to(&worker)
        .get("/readyz")
        .refused(503, Overloaded, "no coordinator has placed");
    let by_name = format!(
        "--discover {}",
        worker.url.replace("127.0.0.1", "localhost")
    );
    let workers = [worker, site.worker(&[])];
    let (first, second) = (
        site.coordinator(&[], &by_name, &[]),
        site.coordinator(&workers, "--replicas 1", &[]),
    );
    Http::to(&workers[0]).get("/readyz").ok();
    site.check_record(&first, 1, 4000, "");
    site.check_record(&second, 2, 4000, "");
    assert_eq!(
        [0, 1].map(|worker| workers[worker].metric("mapped_bytes") / 16384.0),
        [12.0, 6.0]
    );
}

#[test]
fn a_block_that_does_not_match_its_hash_is_declined_and_another_worker_takes_it() {
    let site = Site::with_records(RECORDS);
    let file = block_file(&site, &site.serve("", &[]), 5);
    assert!(
        std::process::Command::new("cp")
            .args(["-r", "store", "copy"])
            .current_dir(site.path(""))
            .status()
            .unwrap()
            .success()
    );
    let mut bytes = fs::read(&file).unwrap();
    bytes[100] ^= 1;
    fs::remove_file(&file).unwrap();
    fs::write(&file, bytes).unwrap();

    let damaged = site.worker(&[]);
    let alone = site.start(
        &format!("coordinator --store store --worker {}", damaged.url),
        &[],
    );
    wait_until("the block is declined", || {
        site.status(&alone)
            .warnings
            .iter()
            .any(|warning| warning.contains("declined block 5"))
    });
    assert!(
        site.status(&alone)
            .warnings
            .iter()
            .any(|warning| warning.contains("hash"))
    );
    site.run(&format!("get --url {} --index 0", alone.url))
        .fails(3, "block 5");

    Http::to(&damaged)
        .get("/readyz")
        .refused(503, Overloaded, "1 of the worker's blocks");

    let workers = [damaged, site.start("worker --store copy", &[])];
    let coordinator = site.coordinator(&workers, "--replicas 1", &[]);
    site.check_record(&coordinator, 21, 4000, "");
}

#[test]
fn status_warns_of_too_few_blocks() {
    let site = Site::with_records("--random 400000 --record-size 4000 --block-slots 100");
    let (_workers, coordinator) = site.cluster(2, "", &[]);
    let text = site
        .run(&format!("status --url {}", coordinator.url))
        .text();
    assert!(
        text.contains("warning: too few blocks: 1 cannot keep 2 workers busy"),
        "{text}"
    );
}

#[test]
fn sigterm_lets_an_open_session_finish_and_the_deadline_ends_an_abandoned_one() {
    let site = Site::with_records(RECORDS);
    let (mut workers, mut coordinator) = site.cluster(1, "", &[("CBPIR_TIMEOUTS__DRAIN", "1h")]);
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[]);
    let session = http.open(&open);
    for server in [&workers[0], &coordinator] {
        server.signal(Signal::SIGTERM);
        wait_until("it is draining", || {
            Http::to(server).get("/readyz").status == 503
        });
    }
    http.send("POST", "/v1/sessions", &open)
        .refused(503, Overloaded, "stopping");
    http.upload(&session, 0, &xpir_queries(&plan, 1)[0]).ok();
    http.answer(&session).ok();
    http.raw("DELETE", &session, &[]).ok();
    assert!(
        coordinator.child.wait().unwrap().success() && workers[0].child.wait().unwrap().success()
    );

    let mut server = site.serve(
        "",
        &[
            ("CBPIR_TIMEOUTS__DRAIN", "100ms"),
            ("CBPIR_LIMITS__SESSION_IDLE", "1h"),
        ],
    );
    Http::to(&server).open(&open);
    server.signal(Signal::SIGTERM);
    assert!(server.child.wait().unwrap().success());
}

#[test]
fn transforms_are_kept_within_the_memory_and_give_way_to_sessions() {
    let site =
        Site::with_records("--random 4MiB --record-size 1024 --slot-size 32KiB --block-slots 16");
    let env = [
        ("CBPIR_MEMORY", "30MiB"),
        ("CBPIR_WORKER__SESSION_MEMORY", "32MiB"),
    ];
    let workers = [site.worker(&env)];
    let coordinator = site.coordinator(&workers, "", &[]);
    let metric = |name| workers[0].metric(name) / f64::from(1 << 20);
    let keep_all = || {
        wait_until("all blocks are kept", || {
            site.check_record(&coordinator, 4095, 1024, "--scheme xpir");
            metric("kept_bytes") >= 16.0
        });
    };
    keep_all();
    for rounds in 1..=3 {
        site.check_record(
            &coordinator,
            1000 * rounds,
            1024,
            &format!("--scheme xpir --rounds {rounds}"),
        );
    }
    keep_all();
    let http = Http::to(&coordinator);
    http.open(&http.plan(SchemeSpec::Xpir, 1, &[]).0);
    assert!(metric("reserved_bytes") > 6.0);
    wait_until("all of it fits", || {
        metric("kept_bytes") + metric("mapped_bytes") + metric("reserved_bytes") < 0.85 * 30.0
    });
}

#[test]
fn a_long_scan_with_a_small_sum_runs_in_legs_that_queries_share() {
    let flags = "--random 36MiB --record-size 4000 --slot-size 4KiB --block-slots 2047 --hint";
    let site = Site::with_records(flags);
    let (workers, coordinator) = site.cluster(1, "", &[]);
    for index in [0, 9000] {
        site.check_record(&coordinator, index, 4000, "--scheme simplepir");
    }
    assert_eq!(workers[0].metric("scans_total"), 4.0);

    // The load checks every answer, whichever legs its queries happened to share.
    let load = "--scheme simplepir --concurrency 8 --count 32 --prepare 64MiB --seed 1";
    wait_until("queries share a leg", || {
        site.run(&format!("load --url {} {load}", coordinator.url))
            .ok();
        workers[0].metric("scan_readers_total") > workers[0].metric("scans_total")
    });
}
