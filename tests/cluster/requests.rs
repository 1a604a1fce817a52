//! Bad requests get a 4xx that names the cause, and the server goes on.

use std::{io::Write, net::Shutdown};

use cbpir_core::{
    Hash, RandomId, SchemeSpec, SecretRng, Shape, msgpack,
    plan::Plan,
    wire::{
        Info, Open,
        ProblemKind::*,
        QueryPart, Retrieve,
        cluster::{Fold, Lease, NumberedBlock, OpenShare, ShareQuery},
    },
};
use rand::RngExt;

use crate::{
    harness::Site,
    http::{Http, Reply, xpir_queries},
};

pub(crate) const RECORDS: &str =
    "--random 48000 --record-size 4000 --slot-size 4096 --block-slots 4";

pub(crate) fn cbcpir(params: &str) -> SchemeSpec {
    SchemeSpec::Cbcpir {
        params: params.parse().unwrap(),
        halves: 2,
    }
}

fn small_cbcpir() -> SchemeSpec {
    cbcpir("p32:n=12,k=6,s=3,v=1")
}

fn zeros(plan: &Plan, round: usize) -> Vec<u8> {
    vec![0; plan.rounds()[round].columns as usize * plan.sizes().query_column]
}

fn part(columns: Vec<u8>) -> QueryPart {
    QueryPart {
        head: Default::default(),
        columns: columns.into(),
    }
}

pub(crate) fn retrieve(open: &Open, rounds: Vec<QueryPart>) -> Retrieve {
    Retrieve::join(open.clone(), rounds)
}

#[test]
fn a_bad_query_is_refused_with_its_cause_and_spoils_nothing() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("--workers 2", &[]);
    let http = Http::to(&server);
    let (open, plan) = http.plan(small_cbcpir(), 1, &[]);
    let good = zeros(&plan, 0);
    let mut beyond = good.clone();
    beyond[400..404].copy_from_slice(&(u32::MAX - 4).to_le_bytes());

    let session = http.open(&open);
    for (columns, words) in [
        (good[4..].to_vec(), "wrong size"),
        (Vec::new(), "wrong size"),
        (beyond, "not below"),
    ] {
        http.upload(&session, 0, &part(columns.clone()))
            .refused(400, Malformed, words);
        http.send(
            "POST",
            "/v1/retrieve",
            &retrieve(&open, vec![part(columns)]),
        )
        .refused(400, Malformed, words);
    }
    http.upload(&session, 0, &part(good.repeat(2)))
        .refused(413, TooLarge, "this route takes");
    http.upload(&session, 1, &part(good.clone()))
        .refused(404, NotFound, "round 1 has no part 0");
    http.get(&format!("{session}/answer/1"))
        .refused(404, NotFound, "parts 0 to 0");
    http.send("POST", "/v1/retrieve", &retrieve(&open, Vec::new()))
        .refused(400, Malformed, "1 rounds, not 0");

    let path = format!("{session}/rounds/0/parts/0");
    let body = msgpack::encode(&part(good.clone()));
    http.raw("PUT", &path, &body[..body.len() - 1])
        .refused(400, Malformed, "MessagePack");
    http.raw("PUT", &path, &[&body[..], &[0]].concat()).refused(
        400,
        Malformed,
        "more bytes follow",
    );
    let mut socket = http.begin("PUT", &path, body.len());
    socket.write_all(&body[..100]).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    Reply::read(socket).refused(400, Malformed, "cut short");

    http.upload(&session, 0, &part(good)).ok();
    http.answer(&session).ok();
    site.check_record(&server, 11, 4000, "");
}

#[test]
fn a_bad_opening_or_route_is_refused_with_its_cause() {
    let site = Site::with_records(RECORDS);
    let server = site.serve("", &[]);
    let http = Http::to(&server);
    let (open, _) = http.plan(SchemeSpec::Xpir, 1, &[]);
    let try_open = |open: Open| http.send("POST", "/v1/sessions", &open);
    let none = Hash::of(b"none");
    try_open(Open {
        table: none,
        ..open.clone()
    })
    .refused(404, UnknownSnapshot, "no ");
    try_open(Open {
        preparation: Some(none),
        ..open.clone()
    })
    .refused(404, UnknownSnapshot, "no ");
    let shapes = [
        (3, vec![4], "must divide"),
        (1, vec![11], "12 or more"),
        (0, vec![1], "must divide"),
        (1, vec![], "1 to 8 rounds"),
        (1, vec![49], "far larger than the 12 slots"),
        (2, vec![2, 1 << 30], "a last dimension of 3 to 16"),
    ];
    for (group, dims, words) in shapes {
        try_open(Open {
            shape: Shape { group, dims },
            ..open.clone()
        })
        .refused(400, Unsupported, words);
    }
    let unknown =
        serde_json::json!({"table": open.table, "scheme": {"name": "other"}, "shape": open.shape});
    http.send("POST", "/v1/sessions", &unknown)
        .refused(400, Malformed, "unknown variant `other`");
    http.get("/v1/sessions/xyz/answer/0")
        .refused(400, Malformed, "32 hexadecimal digits");
    http.get("/v2/info").refused(404, NotFound, "no such route");
    http.get("/v1/retrieve")
        .refused(405, MethodNotAllowed, "another method");
}

#[test]
fn only_a_snapshots_own_downloads_are_served_and_only_they_may_be_cached() {
    let site = Site::with_records(&format!("{RECORDS} --hint"));
    let server = site.serve("", &[]);
    let http = Http::to(&server);
    let info = http.get("/v1/info");
    assert_eq!(info.header("cache-control"), Some("no-store"));
    let tag = info.header("etag").unwrap();
    assert_eq!(
        http.header("if-none-match", tag).get("/v1/info").status,
        304
    );
    let (snapshot, table) = (info.message::<Info>().snapshots.remove(0), http.table());
    let blob = table.preparation("simplepir").unwrap().download;
    let (hint, length) = (format!("/v1/blobs/{}", blob.hash), blob.bytes);
    let whole = http.get(&hint).ok();
    assert_eq!(Hash::of(&whole.body), blob.hash);
    let tail = http.header("range", "bytes=-10").get(&hint);
    assert_eq!(
        (tail.status, &tail.body[..]),
        (206, &whole.body[length as usize - 10..])
    );
    assert!(tail.header("cache-control").unwrap().contains("immutable"));
    for range in [
        &format!("bytes={length}-"),
        "bytes=5-2",
        "bytes=0-1,4-5",
        "lines=1",
        "bytes=-0",
    ] {
        http.header("range", range)
            .get(&hint)
            .refused(416, BadRange, "one range");
    }
    http.get(&format!("/v1/blobs/{}", snapshot.id))
        .refused(404, NotFound, "no served snapshot");
}

fn mutate(message: &[u8], rng: &mut SecretRng) -> Vec<u8> {
    let mut bytes = message.to_vec();
    let at = rng.random_range(0..bytes.len().min(260));
    match rng.random_range(0..5) {
        0 => bytes.truncate(at),
        // The largest number, and the longest array, that MessagePack can declare.
        1 => drop(bytes.splice(at..=at, [0xcf].into_iter().chain([0xff; 8]))),
        2 => drop(bytes.splice(at..=at, [0xdd, 0xff, 0xff, 0xff, 0xff])),
        3 => bytes[at] = rng.random_range(0..4),
        _ => bytes[at] = rng.random(),
    }
    bytes
}

#[test]
fn mutated_requests_never_fault_a_server() {
    let site = Site::with_records(RECORDS);
    let (workers, coordinator) = site.cluster(1, "", &[("CBPIR_LIMITS__CLIENT_SESSIONS", "1000")]);
    let (front, back) = (Http::to(&coordinator), Http::to(&workers[0]));
    let (xpir, xpir_plan) = front.plan(SchemeSpec::Xpir, 2, &[2]);
    let (open, plan) = front.plan(small_cbcpir(), 1, &[2]);
    let info: Info = front.get("/v1/info").message();
    let table = front.table();
    let share = OpenShare {
        layout: *plan.layout(),
        scheme: open.scheme,
        shape: open.shape.clone(),
        parts: plan.parts(&info.capacity),
        blocks: [0, 2]
            .map(|number| NumberedBlock {
                number,
                hash: table.blocks[number as usize],
            })
            .into(),
        client: [127, 0, 0, 1].into(),
        replay: false,
    };
    let whole = retrieve(&open, vec![part(zeros(&plan, 0)), part(zeros(&plan, 1))]);
    let rng = &mut SecretRng::insecure_from_seed(9);
    let mut refused = 0;
    for _ in 0..200 {
        let path = format!("/v1/shares/{}", RandomId::generate());
        back.send("PUT", &path, &share).ok();
        let requests = [
            (
                &front,
                "POST",
                "/v1/sessions".to_owned(),
                msgpack::encode(&open),
            ),
            (
                &front,
                "POST",
                "/v1/retrieve".to_owned(),
                msgpack::encode(&whole),
            ),
            (
                &front,
                "POST",
                "/v1/retrieve".to_owned(),
                msgpack::encode(&retrieve(&xpir, xpir_queries(&xpir_plan, 1))),
            ),
            (
                &back,
                "POST",
                format!("{path}/query"),
                msgpack::encode(&ShareQuery {
                    round: 0,
                    part: part(zeros(&plan, 0)),
                }),
            ),
            (
                &back,
                "POST",
                format!("{path}/fold"),
                msgpack::encode(&Fold {
                    round: 0,
                    positions: 0..2,
                }),
            ),
            (&back, "PUT", path.clone(), msgpack::encode(&share)),
            (
                &back,
                "PUT",
                format!("/v1/leases/{}", info.store),
                msgpack::encode(&Lease::default()),
            ),
        ];
        for (http, method, path, message) in requests {
            let reply = http.raw(method, &path, &mutate(&message, rng));
            assert_ne!(reply.status, 500, "{path}: {}", reply.text());
            refused += usize::from(reply.status >= 400);
        }
    }
    assert!(refused > 700, "only {refused} of 1400 were refused");
    assert!(!coordinator.log().contains("panicked") && !workers[0].log().contains("panicked"));
    site.check_record(&coordinator, 11, 4000, "");
}
