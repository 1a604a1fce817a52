//! Connections that stall, from one address of loopback, take no more than their part of a server's
//! memory and keep nobody else out. Only Linux has every address of 127.0.0.0/8.
#![cfg(target_os = "linux")]

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use cbpir_core::{
    SchemeSpec,
    wire::{Info, ProblemKind::Malformed},
};
use tokio::{net::TcpSocket, runtime::Builder};

use crate::{
    harness::{Env, Process, Site, wait_until},
    http::{Http, Reply, xpir_queries},
};

/// Its hint takes 17 MB.
const RECORDS: &str = "--random 1MiB --record-size 4000 --slot-size 4096 --hint";

/// No timeout ends a stalled connection, so only the limits can.
const PATIENT: Env = &[
    ("CBPIR_TIMEOUTS__HEADERS", "1h"),
    ("CBPIR_TIMEOUTS__BODY", "1h"),
    ("CBPIR_LIMITS__SESSION_IDLE", "1h"),
];

/// Opens `count` connections from 127.0.0.2, which each send `bytes` and read nothing.
fn flood(server: &Process, count: usize, bytes: &[u8]) -> Vec<TcpStream> {
    rlimit::increase_nofile_limit(1 << 16).unwrap();
    let runtime = Builder::new_current_thread().enable_io().build().unwrap();
    let connect = async || {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 2], 0).into())?;
        socket
            .connect(server.address().parse().unwrap())
            .await?
            .into_std()
    };
    let stall = |_| {
        let mut socket = runtime.block_on(connect()).unwrap();
        // It sends what fits at once, unless the server has already closed it.
        let _ = socket.write(bytes);
        socket
    };
    (0..count).map(stall).collect()
}

fn get(path: &str, more_headers: &str) -> Vec<u8> {
    format!("GET {path} HTTP/1.1\r\nhost: test\r\n{more_headers}\r\n").into()
}

fn hint_path(http: &Http) -> String {
    let hint = http.table().preparation("simplepir").unwrap().download;
    format!("/v1/blobs/{}", hint.hash)
}

/// The path of an answer of over a mebibyte that is ready.
fn answer_path(http: &Http) -> String {
    let (open, plan) = http.plan(SchemeSpec::Xpir, 256, &[]);
    let session = http.open(&open);
    http.upload(&session, 0, &xpir_queries(&plan, 1)[0]).ok();
    let bytes = http.answer(&session).ok().body.len();
    assert!(bytes > 1 << 20, "{bytes}");
    format!("{session}/answer/0")
}

/// The most memory that it has ever had, its program included.
fn peak_bytes(server: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let mut kib = status.split("VmHWM:").nth(1).unwrap().split_whitespace();
    kib.next().unwrap().parse::<u64>().unwrap() << 10
}

/// Floods a new coordinator of 256 MiB with each kind of stalled connection in turn, while another
/// address looks records up. The times are printed, and not judged.
fn stall_in_every_way(count: usize) {
    let site = Site::with_records(RECORDS);
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    site.write("cert", identity.cert.pem());
    site.write("key", identity.signing_key.serialize_pem());
    let tls = [
        ("CBPIR_TLS__CERT", "cert"),
        ("CBPIR_TLS__KEY", "key"),
        ("CBPIR_CA", "cert"),
    ];
    let workers = [site.worker(&[])];

    type Stall = fn(&Http) -> Vec<u8>;
    let kinds: [(&str, Env, Stall); 7] = [
        ("no bytes", &[], |_| Vec::new()),
        ("half a header", &[], |_| {
            [&b"GET /v1/info HTTP/1.1\r\nlong: "[..], &[b'x'; 30_000]].concat()
        }),
        ("half a body", &[], |_| {
            let head = b"POST /v1/retrieve HTTP/1.1\r\ncontent-length: 1000000\r\n\r\n";
            [&head[..], &[0; 500_000]].concat()
        }),
        ("an unread download", &[], |http| get(&hint_path(http), "")),
        ("an unread answer", &[], |http| get(&answer_path(http), "")),
        ("an idle keep-alive", &[], |_| get("/v1/info", "")),
        // A record of 16 KiB, with the start of a greeting that is longer still.
        ("half a TLS handshake", &tls, |_| {
            [&[22, 3, 1, 0x40, 0, 1, 0, 0xff, 0][..], &[0; 16_380]].concat()
        }),
    ];
    for (kind, more, stall) in kinds {
        let env = [PATIENT, &[("CBPIR_MEMORY", "256MiB")], more].concat();
        let server = site.coordinator(&workers, "", &env);
        let flags = if more.is_empty() { "" } else { "--ca cert" };
        let look_up = || {
            let started = Instant::now();
            site.check_record(&server, 7, 4000, flags);
            started.elapsed()
        };
        let median = || {
            let mut times: Vec<_> = (0..1 + count / 250).map(|_| look_up()).collect();
            times.sort();
            times[times.len() / 2]
        };
        let (bytes, usual) = (stall(&Http::to(&server)), median());
        let mut slowest = Duration::ZERO;
        let stalled = thread::scope(|scope| {
            let flooding = scope.spawn(|| flood(&server, count, &bytes));
            while !flooding.is_finished() {
                slowest = slowest.max(look_up());
            }
            flooding.join().unwrap()
        });
        let beside = median();
        site.run(&format!("status --ready --url {} {flags}", server.url))
            .ok();
        let peak = peak_bytes(&server) >> 20;
        println!(
            "{kind}: {peak} MiB; a lookup takes {usual:.1?} alone, {beside:.1?} beside them, and at \
             most {slowest:.1?} while they open"
        );
        assert!(peak < 256, "{kind}: {peak} MiB");
        let files = fs::read_dir(format!("/proc/{}/fd", server.child.id())).unwrap();
        assert!(files.count() < 200, "{kind}");
        drop(stalled);
    }
}

#[test]
fn stalled_connections_of_every_kind_stay_within_the_memory_while_others_are_served() {
    stall_in_every_way(400);
}

#[test]
#[ignore = "opens 5,000 connections at a time"]
fn five_thousand_stalled_connections_of_every_kind_stay_within_the_memory() {
    stall_in_every_way(5000);
}

#[test]
fn unread_downloads_hold_half_of_the_room_at_most_and_give_it_back() {
    let site = Site::with_records(RECORDS);
    let workers = [site.worker(&[])];
    let server = site.coordinator(
        &workers,
        "",
        &[PATIENT, &[("CBPIR_MEMORY", "256MiB")]].concat(),
    );
    let (http, held) = (Http::to(&server), || server.metric("download_bytes"));
    let path = hint_path(&http);
    let whole = http.get(&path).ok().body;
    let mut stalled = flood(&server, 50, &get(&path, "connection: close\r\n"));
    stalled.iter().for_each(wait_for_a_reply);
    assert!((f64::from(4 << 20)..=f64::from(8 << 20)).contains(&held()));
    assert!(http.get(&path).ok().body == whole);
    // The last of them found no room, and is served all the same.
    assert!(Reply::read(stalled.pop().unwrap()).ok().body == whole);
    drop(stalled);
    wait_until("the room is free", || held() == 0.0);
}

/// A MessagePack map of one pair, whose key is short.
fn pair(key: &str, value: &[u8]) -> Vec<u8> {
    [&[0x81, 0xa0 + key.len() as u8], key.as_bytes(), value].concat()
}

/// A list, a text or a string of bytes, as `marker` says, that repeats `item` for nearly 8 MiB.
fn long(marker: u8, item: &[u8]) -> Vec<u8> {
    let count = ((8 << 20) - 100) / item.len();
    [
        &[marker][..],
        &(count as u32).to_be_bytes(),
        &item.repeat(count),
    ]
    .concat()
}

#[test]
fn no_body_grows_while_it_is_decoded() {
    let site = Site::with_records(RECORDS);
    let workers = [site.worker(&[])];
    let server = site.coordinator(&workers, "", &[("CBPIR_MEMORY", "256MiB")]);
    let (http, before) = (Http::to(&server), peak_bytes(&server));
    let [list, text, bytes] = [0xdd, 0xdb, 0xc6];
    let empty_part = [0x92, 0xc4, 0, 0xc4, 0];
    let dims = |value: Vec<u8>| pair("shape", &pair("dims", &value));
    let scheme = |key, value: Vec<u8>| pair("scheme", &pair(key, &value));
    for (kind, route, body) in [
        (
            "empty parts",
            "retrieve",
            pair("rounds", &long(list, &empty_part)),
        ),
        ("dimensions", "retrieve", dims(long(list, &[1]))),
        ("dimensions as bytes", "retrieve", dims(long(bytes, &[1]))),
        (
            "a list in a scheme",
            "retrieve",
            scheme("head", long(list, &[0xc0])),
        ),
        (
            "a name to quote",
            "retrieve",
            scheme("name", long(bytes, &[0xff])),
        ),
        ("a text to quote", "evaluate", long(text, &[1])),
    ] {
        let reply = http.raw("POST", &format!("/v1/{route}"), &body);
        let grown = (peak_bytes(&server) - before) >> 20;
        println!("{kind}: {grown} MiB");
        assert!(grown < 40, "{kind}: {grown} MiB");
        reply.refused(400, Malformed, "beside its matrices");
    }
    site.check_record(&server, 7, 4000, "");
}

#[test]
fn checking_the_downloads_of_many_databases_takes_little_more_memory_than_of_one() {
    let site = Site::with_records(RECORDS);
    let workers = [site.worker(&[])];
    let peak = || peak_bytes(&site.coordinator(&workers, "", &[("CBPIR_MEMORY", "256MiB")])) >> 20;
    let one = peak();
    for name in 1..12 {
        let line = format!("build --store store --no-packing {RECORDS} --db {name}");
        site.run(&line).ok();
    }
    let many = peak();
    println!("one database: {one} MiB; twelve: {many} MiB");
    assert!(many < one + 64, "{one} MiB, and then {many} MiB");
}

#[test]
fn a_large_info_is_served_by_a_small_coordinator_beside_readers_that_stall() {
    let site =
        Site::with_records("--random 8MiB --record-size 4000 --slot-size 4096 --block-slots 1");
    let workers = [(); 4].map(|()| site.worker(&[]));
    let env = [PATIENT, &[("CBPIR_MEMORY", "4MiB")]].concat();
    let server = site.coordinator(&workers, "--replicas 1", &env);
    // Each asks often enough to fill the kernel's buffers.
    let stalled = flood(&server, 20, &get("/v1/info", "").repeat(40));
    stalled.iter().for_each(wait_for_a_reply);
    let info: Info = Http::to(&server).get("/v1/info").message();
    assert!(info.snapshots[0].manifest.len() > (4 << 20) / 32);
    assert_eq!(server.metric("download_bytes"), 0.0);
}

fn wait_for_a_reply(socket: &TcpStream) {
    socket.set_nonblocking(false).unwrap();
    assert_eq!(socket.peek(&mut [0]).unwrap(), 1);
}

#[test]
fn a_client_behind_a_proxy_loses_its_own_connections_and_not_the_proxys_others() {
    let site = Site::with_records(RECORDS);
    let env = [
        ("CBPIR_LIMITS__CONNECTIONS", "20"),
        ("CBPIR_COORDINATOR__CLIENT_HEADER", "x-forwarded-for"),
        ("CBPIR_COORDINATOR__CLIENT_HEADER_HOPS", "2"),
    ];
    let server = site.serve("", &[PATIENT, &env].concat());
    let through_proxy = |client: &str| {
        let header = format!("x-forwarded-for: {client}, 198.51.100.1\r\n");
        let socket = flood(&server, 1, &get("/v1/info", &header)).remove(0);
        wait_for_a_reply(&socket);
        socket
    };
    let mut modest = through_proxy("192.0.2.1:4711");
    let _greedy: Vec<_> = (0..60)
        .map(|port| through_proxy(&format!("192.0.2.2:{port}")))
        .collect();
    assert!(server.metric("shed_connections_total") > 40.0);
    modest
        .write_all(&get("/healthz", "connection: close\r\n"))
        .unwrap();
    let mut replies = Vec::new();
    modest.read_to_end(&mut replies).unwrap();
    assert!(replies.ends_with(b"alive\n"));

    let warnings = || server.log().matches("share one client's limits").count();
    assert_eq!(warnings(), 0);
    (0..2).for_each(|_| site.check_record(&server, 7, 4000, ""));
    assert_eq!(warnings(), 1);
}

#[test]
fn a_flooded_worker_with_few_file_descriptors_still_hears_its_coordinator() {
    let site = Site::with_records(RECORDS);
    let env = [PATIENT, &[("CBPIR_CLUSTER_TOKEN", "secret")]].concat();
    let workers = [site.start_with_files("worker --store store", &env, 90)];
    let coordinator = site.coordinator(&workers, "", &env);
    let _stalled = flood(&workers[0], 300, &get("/healthz", ""));
    let operator = Http::to(&workers[0]).header("authorization", "Bearer secret");
    assert!(
        operator
            .get("/metrics")
            .text()
            .contains("cbpir_connection_limit 30")
    );
    site.check_record(&coordinator, 7, 4000, "");
    Http::to(&workers[0]).get("/readyz").ok();
    assert!(!workers[0].log().contains("cannot accept"));
}

#[test]
fn one_address_runs_a_load_test_on_a_small_coordinator_and_loses_no_connection() {
    let site = Site::with_records(RECORDS);
    let workers = [site.worker(&[])];
    let server = site.coordinator(&workers, "", &[("CBPIR_MEMORY", "256MiB")]);
    let flags = "--scheme simplepir --concurrency 32 --count 128 --seed 1 --json";
    let report = site.run(&format!("load --url {} {flags}", server.url)).ok();
    let report: serde_json::Value = serde_json::from_slice(&report).unwrap();
    assert_eq!(report["completed"], 128);
    assert_eq!(server.metric("shed_connections_total"), 0.0);
}
