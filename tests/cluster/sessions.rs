//! A session's life: opening, repeats, memory, and the three ways in which it ends.

use cbpir_core::{
    SchemeSpec,
    wire::{AFFINITY_HEADER, Pending, ProblemKind::*},
};

use crate::{
    harness::{Process, Site, wait_until},
    http::{Http, xpir_queries},
    requests::RECORDS,
};

pub(crate) fn wait_until_freed<'a>(servers: impl IntoIterator<Item = &'a Process>) {
    for server in servers {
        wait_until("nothing is reserved", || {
            server.metric("reserved_bytes") + server.metric("sessions") == 0.0
        });
    }
}

#[test]
fn repeating_a_request_is_harmless_and_changing_a_part_is_a_conflict() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(2, "", &[]);
    let http = Http::to(&coordinator).header(AFFINITY_HEADER, "1");
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[2]);
    let session = http.open(&open);
    assert_eq!(
        (http.open(&open), coordinator.metric("sessions")),
        (session.clone(), 1.0)
    );

    let (queries, others) = (xpir_queries(&plan, 1), xpir_queries(&plan, 2));
    // Rounds may come in any order, and the answer waits for all of them.
    http.upload(&session, 1, &queries[1]).ok();
    let pending = http.get(&format!("{session}/answer/0"));
    assert_eq!(
        (pending.status, pending.message::<Pending>().progress),
        (202, 0.0)
    );
    for round in [0, 0, 1] {
        http.upload(&session, round, &queries[round]).ok();
        http.upload(&session, round, &others[round])
            .refused(409, Conflict, "other bytes");
    }
    assert!(http.answer(&session).ok().body == http.answer(&session).ok().body);
    for _ in 0..2 {
        assert_eq!(http.raw("DELETE", &session, &[]).status, 204);
    }
    http.answer(&session)
        .refused(404, UnknownSession, "no such session");
    wait_until_freed(workers.iter().chain([&coordinator]));
}

#[test]
fn a_sessions_id_does_not_follow_from_what_the_client_sent() {
    let site = Site::with_records(RECORDS);
    let ids = [site.serve("", &[]), site.serve("", &[])].map(|server| {
        let http = Http::to(&server).header(AFFINITY_HEADER, "1");
        let session = http.open(&http.plan(SchemeSpec::Xpir, 1, &[]).0);
        http.get(&format!("{session}/answer/7"))
            .refused(404, NotFound, "parts");
        assert!(!server.log().contains(session.rsplit('/').next().unwrap()));
        session
    });
    assert!(ids[0] != ids[1] && ids[0].len() == "/v1/sessions/".len() + 32);
}

#[test]
fn memory_is_reserved_on_opening_on_the_coordinator_and_on_the_workers() {
    let site = Site::with_records(RECORDS);
    for (setting, place) in [
        ("CBPIR_LIMITS__SESSION_MEMORY", "the coordinator"),
        ("CBPIR_WORKER__SESSION_MEMORY", "a worker"),
    ] {
        let env = [
            (setting, "4MiB"),
            ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-real-ip"),
        ];
        let (workers, coordinator) = site.cluster(1, "", &env);
        let http = Http::to(&coordinator);
        let real = crate::requests::cbcpir("p32");
        let never = http.send("POST", "/v1/sessions", &http.plan(real, 4, &[]).0);
        never.refused(
            413,
            TooLarge,
            &format!("MiB of memory on {place}, and the limit is 2.0 MiB"),
        );

        let (open, _) = http.plan(SchemeSpec::Xpir, 1, &[]);
        let session = http.open(&open);
        assert!(
            coordinator.metric("reserved_bytes") > 0.0 && workers[0].metric("reserved_bytes") > 0.0
        );
        let other = |client| {
            http.header("x-real-ip", &format!("192.0.2.{client}")).send(
                "POST",
                "/v1/sessions",
                &open,
            )
        };
        let refusal = (0..20)
            .map(other)
            .find(|reply| reply.status != 201)
            .unwrap();
        assert_eq!(
            refusal
                .refused(429, Busy, "of 4.0 MiB is in use")
                .header("retry-after"),
            Some("1")
        );
        http.raw("DELETE", &session, &[]).ok();
        wait_until("there is room again", || other(99).status == 201);
    }
}

#[test]
fn abandoned_sessions_expire_and_free_every_process() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(2, "", &[("CBPIR_LIMITS__SESSION_IDLE", "1s")]);
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 1, &[2]);
    let queries = xpir_queries(&plan, 1);
    // One is left without a query, one with folded state on the workers, and one with an answer.
    for rounds in 0..=2 {
        let session = http.open(&open);
        for (round, query) in queries.iter().enumerate().take(rounds) {
            assert!([204, 404].contains(&http.upload(&session, round, query).status));
        }
    }
    wait_until_freed(workers.iter().chain([&coordinator]));
    assert!(
        workers
            .iter()
            .all(|worker| worker.log().contains("share opened"))
    );
}
