//! Speaks the protocol by hand, to send what the client never would.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use cbpir_core::{
    SchemeSpec, SecretRng, Shape,
    format::{Table, read_manifest},
    msgpack,
    plan::Plan,
    wire::{Info, Open, Opened, Problem, ProblemKind, QueryPart},
};
use serde::{Serialize, de::DeserializeOwned};

use crate::harness::Process;

/// Sends each request on a connection of its own.
#[derive(Clone)]
pub(crate) struct Http {
    address: String,
    headers: String,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Http {
    pub(crate) fn to(server: &Process) -> Self {
        Self {
            address: server.address().into(),
            headers: String::new(),
        }
    }

    pub(crate) fn header(&self, name: &str, value: &str) -> Self {
        Self {
            headers: format!("{}{name}: {value}\r\n", self.headers),
            ..self.clone()
        }
    }

    pub(crate) fn connect(&self) -> TcpStream {
        TcpStream::connect(&self.address).unwrap()
    }

    /// Sends the headers of a request whose body is to have `length` bytes.
    pub(crate) fn begin(&self, method: &str, path: &str, length: usize) -> TcpStream {
        let mut socket = self.connect();
        let head = format!(
            "{method} {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\
             content-length: {length}\r\n{}\r\n",
            self.headers
        );
        socket.write_all(head.as_bytes()).unwrap();
        socket
    }

    pub(crate) fn raw(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        let mut socket = self.begin(method, path, body.len());
        socket.write_all(body).unwrap();
        Reply::read(socket)
    }

    pub(crate) fn send(&self, method: &str, path: &str, message: &impl Serialize) -> Reply {
        self.raw(method, path, &msgpack::encode(message))
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.raw("GET", path, &[])
    }

    /// The base table of the newest snapshot.
    pub(crate) fn table(&self) -> Table {
        let snapshot = self.get("/v1/info").message::<Info>().snapshots.remove(0);
        read_manifest(&snapshot.manifest, &snapshot.hints)
            .unwrap()
            .base()
            .clone()
    }

    /// A retrieval from the newest snapshot, with groups of `group` and these `inner` dimensions.
    pub(crate) fn plan(&self, scheme: SchemeSpec, group: u64, inner: &[u64]) -> (Open, Plan) {
        let table = self.table();
        let shape = Shape::covering(&table.layout, group, inner);
        let plan = Plan::new(table.layout, scheme, shape.clone()).unwrap();
        let preparation = table
            .preparation(scheme.name())
            .map(|prepared| prepared.download.hash);
        (
            Open {
                table: table.id,
                scheme,
                shape,
                preparation,
            },
            plan,
        )
    }

    /// Opens a session, and returns its path.
    pub(crate) fn open(&self, open: &Open) -> String {
        format!(
            "/v1/sessions/{}",
            self.send("POST", "/v1/sessions", open)
                .message::<Opened>()
                .session
        )
    }

    /// Sends the whole query of `round` as its first part.
    pub(crate) fn upload(&self, session: &str, round: usize, query: &QueryPart) -> Reply {
        self.send("PUT", &format!("{session}/rounds/{round}/parts/0"), query)
    }

    /// Waits for the first part of the answer.
    pub(crate) fn answer(&self, session: &str) -> Reply {
        self.answer_part(session, 0)
    }

    pub(crate) fn answer_part(&self, session: &str, part: u64) -> Reply {
        let mut replies = (0..100).map(|_| self.get(&format!("{session}/answer/{part}")));
        replies
            .find(|reply| reply.status != 202)
            .expect("the answer never came")
    }
}

/// An xpir query for slot 0 in each round of `plan`.
pub(crate) fn xpir_queries(plan: &Plan, seed: u64) -> Vec<QueryPart> {
    let rng = &mut SecretRng::insecure_from_seed(seed);
    let querier = SchemeSpec::Xpir.scheme().querier(None).unwrap();
    plan.rounds()
        .iter()
        .map(|round| querier.query(round.columns, 0, rng).0.into())
        .collect()
}

impl Reply {
    pub(crate) fn read(mut socket: TcpStream) -> Self {
        let mut bytes = Vec::new();
        socket.read_to_end(&mut bytes).unwrap();
        let end = bytes
            .windows(4)
            .position(|four| four == b"\r\n\r\n")
            .expect("no response");
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        Self {
            status: head[9..12].parse().unwrap(),
            head,
            body: bytes.split_off(end + 4),
        }
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert!(
            (200..300).contains(&self.status),
            "{}: {}",
            self.status,
            self.text()
        );
        self
    }

    #[track_caller]
    pub(crate) fn message<T: DeserializeOwned>(self) -> T {
        msgpack::decode(&self.ok().body).unwrap()
    }

    /// Checks that it is a problem of this `kind` and `status`, which says `words`.
    #[track_caller]
    pub(crate) fn refused(self, status: u16, kind: ProblemKind, words: &str) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(
            self.header("content-type"),
            Some("application/problem+json")
        );
        let problem: Problem = serde_json::from_slice(&self.body).unwrap();
        assert!(
            problem.kind == kind && problem.detail.contains(words),
            "{problem:?}"
        );
        self
    }
}
