//! `packed` on a cluster, whose workers hold prepared blocks beside the table's own.

use std::fs;

use cbpir_core::{
    SchemeSpec, SecretRng,
    plan::Plan,
    schemes::Setup,
    wire::{AnswerPart, Info, Open, ProblemKind, QueryPart},
};
use nix::sys::signal::Signal;

use crate::{
    harness::{Site, wait_until},
    http::Http,
    requests::retrieve,
};

/// One block of the table's own, and two prepared ones.
const RECORDS: &str = "--random 400000 --record-size 4000 --slot-size 4096 --block-slots 128";

fn packed(records: &str) -> Site {
    let site = Site::new();
    site.run(&format!("build --store store --seed 1 {records}"))
        .ok();
    site
}

/// A retrieval of the first column, and its query.
fn first_column(http: &Http) -> (Open, Plan, QueryPart) {
    let prepared = http.table().preparation("packed").unwrap().clone();
    let (open, plan) = http.plan(SchemeSpec::Packed, prepared.shape.group, &[]);
    let setup = Setup {
        seed: prepared.seed,
        download: Default::default(),
    };
    let querier = open.scheme.scheme().querier(Some(setup)).unwrap();
    let (query, _) = querier.query(plan.last_round().columns, 0, &mut SecretRng::from_os());
    (open, plan, query.into())
}

#[test]
fn a_session_in_parts_outlives_a_worker_that_sums_only_prepared_blocks() {
    // One block of 2,100 columns, which is more than one piece, and four prepared blocks.
    let site = packed("--random 16800000 --record-size 8000 --slot-size 8192 --block-slots 4096");
    let mut workers: Vec<_> = (0..5).map(|_| site.worker(&[])).collect();
    for signal in [Signal::SIGKILL, Signal::SIGSTOP] {
        let coordinator = site.coordinator(&workers, "", &[("CBPIR_LIMITS__BODY_SIZE", "32KiB")]);
        let held = || site.status(&coordinator).workers;
        wait_until("every block has its replica", || {
            held()
                .iter()
                .map(|worker| worker.blocks.len())
                .sum::<usize>()
                >= 10
        });
        site.check_record(&coordinator, 2099, 8000, "--scheme packed");

        let http = Http::to(&coordinator);
        let (open, plan, query) = first_column(&http);
        let (round, parts) = (
            plan.last_round(),
            plan.parts(&http.get("/v1/info").message::<Info>().capacity),
        );
        assert!(parts.in_answer(round) > 1 && parts.split(&plan, round, &query).count() > 1);
        let answer = |session: &str| {
            for (number, part) in parts.split(&plan, round, &query).enumerate() {
                http.send("PUT", &format!("{session}/rounds/0/parts/{number}"), &part)
                    .ok();
            }
            let part = |number| {
                http.answer_part(session, number)
                    .message::<AnswerPart>()
                    .rows
            };
            let rows: Vec<_> = (0..parts.in_answer(round)).map(part).collect();
            http.raw("DELETE", session, &[]).ok();
            rows
        };
        let expected = answer(&http.open(&open));
        wait_until("the shares are closed", || {
            workers
                .iter()
                .all(|worker| worker.metric("sessions") == 0.0)
        });

        let session = http.open(&open);
        let lacks_the_table = |url: &str| {
            held()
                .iter()
                .any(|worker| worker.address == url && !worker.blocks.contains(&0))
        };
        let victim = workers
            .iter()
            .position(|worker| worker.metric("sessions") > 0.0 && lacks_the_table(&worker.url));
        let victim = workers.remove(victim.unwrap());
        victim.signal(signal);
        assert!(answer(&session) == expected);
        assert!(coordinator.log().contains("a share failed"));
    }
}

#[test]
fn a_key_out_of_range_is_the_clients_fault_and_no_workers() {
    let site = packed(RECORDS);
    let server = site.serve("", &[]);
    let http = Http::to(&server);
    let (open, _, mut query) = first_column(&http);
    query.head = vec![0xFF; query.head.len()].into();
    http.send("POST", "/v1/retrieve", &retrieve(&open, vec![query]))
        .refused(400, ProblemKind::Malformed, "a key");
    assert!(!server.log().contains("a share failed"));
}

#[test]
fn verify_and_gc_know_the_prepared_blocks() {
    let site = packed(RECORDS);
    let server = site.serve("", &[]);
    let table = Http::to(&server).table();
    let prepared = &table.preparation("packed").unwrap().blocks;
    let file = site.path(&format!("store/blobs/{}", prepared[1].hash));
    site.run("gc --store store --grace 0s").ok();
    site.run("verify --store store").ok();

    let mut bytes = fs::read(&file).unwrap();
    bytes[0] ^= 1;
    fs::remove_file(&file).unwrap();
    fs::write(&file, bytes).unwrap();
    let ran = site.run("verify --store store");
    let said = format!("{}{}", String::from_utf8_lossy(&ran.0.stdout), ran.stderr());
    assert!(
        ran.0.status.code() == Some(3) && said.contains(&prepared[1].hash.to_string()),
        "{said}"
    );
    site.run(&format!("build --store store --seed 1 {RECORDS}"))
        .ok();
    site.run("verify --store store").ok();

    for seed in [2, 3] {
        site.run(&format!(
            "build --store store --seed {seed} --no-packing {RECORDS}"
        ))
        .ok();
    }
    site.run("gc --store store --grace 0s").ok();
    assert_eq!(fs::read_dir(site.path("store/blobs")).unwrap().count(), 2);
}

#[test]
fn without_packing_auto_takes_another_scheme_and_packed_says_what_to_do() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    site.check_record(&server, 5, 4000, "");
    site.run(&format!(
        "get --url {} --index 5 --scheme packed",
        server.url
    ))
    .fails(2, "without --no-packing");
}
