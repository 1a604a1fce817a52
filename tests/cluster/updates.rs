//! Publishing while the cluster serves.

use cbpir_core::{
    SchemeSpec,
    format::random_record,
    wire::{Phase, ProblemKind::*},
};

use crate::{
    harness::{Process, Site, wait_until},
    http::{Http, xpir_queries},
    requests::retrieve,
    workers::RECORDS,
};

pub(crate) fn wait_serving(site: &Site, coordinator: &Process, number: u64) {
    wait_until("the snapshot is served", || {
        let snapshots = site.status(coordinator).snapshots;
        snapshots
            .iter()
            .any(|snapshot| (snapshot.number, snapshot.phase) == (number, Phase::Serving))
    });
}

#[test]
fn an_open_session_finishes_on_the_old_snapshot_and_then_that_is_gone() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(2, "", &[("CBPIR_COORDINATOR__RETIRE_AFTER", "0s")]);
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[]);
    let queries = xpir_queries(&plan, 1);
    let whole = retrieve(&open, queries.clone());
    let expected = http.send("POST", "/v1/retrieve", &whole).ok().body;
    let (session, one_snapshot) = (http.open(&open), workers[0].metric("mapped_bytes"));

    site.run(&format!("build --store store --seed 2 {RECORDS}"))
        .ok();
    wait_serving(&site, &coordinator, 2);
    assert!(
        site.run(&format!("get --url {} --index 9", coordinator.url))
            .ok()
            == random_record(2, 9, 4000)
    );
    http.send("POST", "/v1/retrieve", &whole)
        .refused(410, SnapshotGone, "no longer served");
    assert_eq!(workers[0].metric("mapped_bytes"), 2.0 * one_snapshot);

    http.upload(&session, 0, &queries[0]).ok();
    assert!(http.answer(&session).ok().body == expected);
    http.raw("DELETE", &session, &[]).ok();
    wait_until("the old blocks are dropped", || {
        workers[0].metric("mapped_bytes") == one_snapshot
    });
    http.send("POST", "/v1/sessions", &open)
        .refused(410, SnapshotGone, "no longer served");
}

#[test]
fn a_hint_added_later_and_a_rollback_are_picked_up() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[("CBPIR_COORDINATOR__RETIRE_AFTER", "1h")]);
    site.run(&format!("build --store store --seed 1 {RECORDS} --hint"))
        .ok();
    let get = format!("get --url {} --index 9 --scheme simplepir", server.url);
    wait_until("the hint is offered", || {
        site.run(&get).0.stdout == random_record(1, 9, 4000)
    });
    for (number, seed) in [(3, 2), (4, 1), (5, 3)] {
        site.run(&format!("build --store store --seed {seed} {RECORDS}"))
            .ok();
        wait_serving(&site, &server, number);
        assert!(
            site.run(&format!("get --url {} --index 9", server.url))
                .ok()
                == random_record(seed, 9, 4000)
        );
    }
}

#[test]
fn an_update_that_cannot_be_loaded_leaves_the_old_snapshot_served() {
    let site = Site::with_records(RECORDS);
    let old_only = Site::with_records(RECORDS);
    let workers = [old_only.worker(&[])];
    let coordinator = site.coordinator(&workers, "", &[]);
    site.run(&format!("build --store store --seed 2 {RECORDS}"))
        .ok();
    site.wait_for_warning(
        &coordinator,
        "snapshot 2 cannot be served: no worker can load",
    );
    assert!(site.status(&coordinator).ready);
    Http::to(&workers[0]).get("/readyz").ok();
    site.check_record(&coordinator, 9, 4000, "");

    // Neither a new coordinator nor a wholly new cluster is stuck with the bad snapshot.
    drop(coordinator);
    for workers in [workers, [old_only.worker(&[])]] {
        site.check_record(&site.coordinator(&workers, "", &[]), 9, 4000, "");
    }
}
