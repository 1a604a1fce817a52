//! Past a limit a request is refused quickly, and admitted retrievals still finish.

use std::{
    io::{Read, Write},
    thread,
    time::Duration,
};

use cbpir_core::{SchemeSpec, msgpack, wire::ProblemKind::*};

use crate::{
    harness::{Site, wait_until},
    http::{Http, Reply, xpir_queries},
    requests::{RECORDS, retrieve},
    sessions::wait_until_freed,
};

#[test]
fn an_oversized_body_is_refused_before_it_is_sent() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[("CBPIR_LIMITS__BODY_SIZE", "64KiB")]);
    let http = Http::to(&server);
    Reply::read(http.begin("POST", "/v1/retrieve", 1 << 40)).refused(413, TooLarge, "takes 65536");
    // A client that sends all of it before it reads still gets the reason.
    http.raw("POST", "/v1/retrieve", &vec![0; 8 << 20])
        .refused(413, TooLarge, "takes 65536");
    site.check_record(&server, 3, 4000, "--dims 12");
}

#[test]
fn slow_clients_get_408_while_others_are_served() {
    let site = Site::with_records(RECORDS);
    let server = site.serve(
        "",
        &[
            ("CBPIR_TIMEOUTS__HEADERS", "2s"),
            ("CBPIR_TIMEOUTS__BODY", "2s"),
        ],
    );
    let http = Http::to(&server);
    let bodies: Vec<_> = (0..50)
        .map(|_| http.begin("POST", "/v1/retrieve", 8 << 20))
        .collect();
    let (mut headers, mut silent) = (http.connect(), http.connect());
    headers
        .write_all(b"GET /v1/info HTTP/1.1\r\nhost: te")
        .unwrap();
    site.check_record(&server, 3, 4000, "");
    Reply::read(headers).refused(408, Timeout, "headers did not arrive");
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    for body in bodies {
        Reply::read(body).refused(408, Timeout, "body did not arrive");
    }
}

#[test]
fn sessions_are_limited_in_all_and_for_one_client() {
    let site = Site::with_records(RECORDS);
    let server = site.serve(
        "",
        &[
            ("CBPIR_LIMITS__SESSIONS", "3"),
            ("CBPIR_LIMITS__CLIENT_SESSIONS", "2"),
            ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-forwarded-for"),
        ],
    );
    let from = |chain| Http::to(&server).header("x-forwarded-for", chain);
    let (open, plan) = from("").plan(SchemeSpec::Xpir, 1, &[]);
    let session = from("2001:db8::1").open(&open);
    from("2001:db8::2").open(&open);
    from("192.0.2.9, 2001:db8::3")
        .send("POST", "/v1/sessions", &open)
        .refused(429, Busy, "one client may have 2");
    from("192.0.2.1").open(&open);
    from("192.0.2.2")
        .send("POST", "/v1/sessions", &open)
        .refused(429, Busy, "limit of 3 open sessions");
    from("")
        .upload(&session, 0, &xpir_queries(&plan, 1)[0])
        .ok();
    from("").answer(&session).ok();
}

#[test]
fn one_client_cannot_hold_all_the_memory() {
    let site = Site::with_records(RECORDS);
    let env = [
        ("CBPIR_LIMITS__SESSION_MEMORY", "8MiB"),
        ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-real-ip"),
    ];
    let server = site.serve("", &env);
    let hoarder = Http::to(&server).header("x-real-ip", "192.0.2.1");
    let (open, _) = hoarder.plan(SchemeSpec::Xpir, 1, &[]);
    let mut replies = (0..64).map(|_| hoarder.send("POST", "/v1/sessions", &open));
    replies
        .find(|reply| reply.status != 201)
        .unwrap()
        .refused(429, Busy, "this client's sessions");
    assert!(server.metric("reserved_bytes") <= f64::from(4 << 20));
    site.check_record(&server, 3, 4000, "");
}

#[test]
fn one_session_cannot_take_over_half_of_the_memory() {
    let site = Site::with_records(RECORDS);
    let roomy = site.serve("", &[]);
    let (open, _) = Http::to(&roomy).plan(SchemeSpec::Xpir, 1, &[]);
    Http::to(&roomy).open(&open);
    let budget = (1.5 * roomy.metric("reserved_bytes")).round().to_string();
    let server = site.serve("", &[("CBPIR_LIMITS__SESSION_MEMORY", &budget)]);
    Http::to(&server)
        .send("POST", "/v1/sessions", &open)
        .refused(413, TooLarge, "memory on the coordinator");
    // The limit is published, so the planner finds a shape that fits.
    site.check_record(&server, 3, 4000, "");
}

#[test]
fn a_client_gets_half_of_a_workers_memory_through_all_coordinators_together() {
    let site = Site::with_records(RECORDS);
    let workers = [site.worker(&[("CBPIR_WORKER__SESSION_MEMORY", "16MiB")])];
    let env = [("CBPIR_COORDINATOR__CLIENT_HEADER", "x-real-ip")];
    let coordinators = [(); 2].map(|()| site.coordinator(&workers, "", &env));
    for coordinator in &coordinators {
        let hoarder = Http::to(coordinator).header("x-real-ip", "192.0.2.1");
        let (open, _) = hoarder.plan(SchemeSpec::Xpir, 1, &[]);
        let mut replies = (0..64).map(|_| hoarder.send("POST", "/v1/sessions", &open));
        let refusal = replies.find(|reply| reply.status != 201).unwrap();
        refusal.refused(429, Busy, "this client's sessions");
    }
    assert!(workers[0].metric("reserved_bytes") <= f64::from(8 << 20));
    site.check_record(&coordinators[0], 3, 4000, "");
}

#[test]
fn work_is_limited_for_one_retrieval_and_for_the_queue() {
    let site = Site::with_records("--random 4MiB --record-size 1024");
    let server = site.serve(
        "",
        &[
            ("CBPIR_LIMITS__RETRIEVAL_WORK", "30ms"),
            ("CBPIR_LIMITS__QUEUED_WORK", "1us"),
            ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-real-ip"),
        ],
    );
    let http = Http::to(&server);
    let heavy = crate::requests::cbcpir("p32");
    http.send("POST", "/v1/sessions", &http.plan(heavy, 1, &[]).0)
        .refused(413, TooLarge, "of work on one core");

    let from = |host: u8| http.header("x-real-ip", &format!("192.0.2.{host}"));
    let (open, plan) = http.plan(SchemeSpec::Xpir, 16, &[]);
    let (query, session) = (xpir_queries(&plan, 1).remove(0), from(1).open(&open));
    let refusal =
        from(1)
            .send("POST", "/v1/sessions", &open)
            .refused(503, Overloaded, "of work is queued");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    // Clients that never send their queries hold up nobody else.
    (2..6).for_each(|host| drop(from(host).open(&open)));
    site.check_record(&server, 3, 1024, "");
    http.upload(&session, 0, &query).ok();
    http.answer(&session).ok();
}

#[test]
fn a_refusal_reaches_a_client_whose_uplink_is_slow() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[("CBPIR_LIMITS__BODY_SIZE", "64KiB")]);
    let mut socket = Http::to(&server).begin("POST", "/v1/retrieve", 30 << 14);
    for _ in 0..30 {
        socket.write_all(&[0; 1 << 14]).unwrap();
        thread::sleep(Duration::from_millis(100));
    }
    Reply::read(socket).refused(413, TooLarge, "this route takes");
}

#[test]
fn unfinished_bodies_count_against_their_client() {
    let site = Site::with_records(RECORDS);
    let env = [
        ("CBPIR_LIMITS__CLIENT_SESSIONS", "3"),
        ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-real-ip"),
    ];
    let server = site.serve("", &env);
    let slow = Http::to(&server).header("x-real-ip", "192.0.2.1");
    let mut bodies = Vec::new();
    wait_until("its next request is refused", || {
        bodies.push(slow.begin("POST", "/v1/retrieve", 1 << 20));
        slow.raw("POST", "/v1/retrieve", &[]).status == 429
    });
    site.check_record(&server, 3, 4000, "");
}

#[test]
fn an_overloaded_cluster_answers_or_refuses_every_request_within_its_budget_and_recovers() {
    let site = Site::with_records("--random 8MiB --record-size 1024");
    let env = [
        ("CBPIR_LIMITS__SESSION_MEMORY", "64MiB"),
        ("CBPIR_WORKER__SESSION_MEMORY", "48MiB"),
        ("CBPIR_WORKER__KEPT_MEMORY", "0"),
    ];
    let (workers, coordinator) = site.cluster(2, "", &env);
    let http = Http::to(&coordinator);
    let (open, plan) = http.plan(SchemeSpec::Xpir, 2, &[]);
    let request = msgpack::encode(&retrieve(&open, xpir_queries(&plan, 1)));
    let expected = http.raw("POST", "/v1/retrieve", &request).ok().body;
    let statuses: Vec<_> = thread::scope(|scope| {
        let ask = |_| {
            let reply = http.raw("POST", "/v1/retrieve", &request);
            assert!(reply.status != 200 || reply.body == expected);
            reply.status
        };
        let clients: Vec<_> = (0..40)
            .map(|_| scope.spawn(move || (0..3).map(ask).collect::<Vec<_>>()))
            .collect();
        while !clients.iter().all(|client| client.is_finished()) {
            for server in workers.iter().chain([&coordinator]) {
                Http::to(server).get("/healthz").ok();
                // The larger budget and 100 MiB. Reading all forty bodies would take far more.
                assert!(
                    server.heap_bytes() < 164 << 20,
                    "{} bytes",
                    server.heap_bytes()
                );
            }
        }
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    assert!(
        statuses
            .iter()
            .all(|status| [200, 429, 503].contains(status)),
        "{statuses:?}"
    );
    assert!(
        statuses.contains(&200) && statuses.contains(&429),
        "{statuses:?}"
    );
    wait_until_freed(workers.iter().chain([&coordinator]));
    site.check_record(&coordinator, 3, 1024, "");
}
