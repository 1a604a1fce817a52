//! An operator in one function: it answers the protocol's requests from memory.

use std::collections::HashMap;

use bytes::Bytes;
use cbpir_core::{
    DatabaseName, Hash, RandomId,
    format::Table,
    keys::Signature,
    lookup::{Method, Reply, Request},
    msgpack,
    plan::{Capacity, Plan},
    schemes::{Accumulator, Column, QueryRun},
    wire::*,
};
use serde::Serialize;

use crate::database::{Database, SEALER};

pub(crate) struct Operator {
    pub(crate) store: RandomId,
    pub(crate) name: DatabaseName,
    pub(crate) number: u64,
    pub(crate) database: Database,
    pub(crate) capacity: Capacity,
    pub(crate) signature: Option<Signature>,
    pub(crate) sealed_keys_per_hour: Option<u64>,
    sessions: HashMap<String, Session>,
}

struct Session {
    open: Open,
    /// The head and the columns of each round's query so far.
    queries: Vec<[Vec<u8>; 2]>,
    answer: Option<Vec<u8>>,
}

impl Operator {
    pub(crate) fn serving(database: &Database) -> Self {
        Self {
            store: RandomId::generate(),
            name: DatabaseName::UNNAMED,
            number: 1,
            database: database.clone(),
            capacity: Capacity::unlimited(1, 1),
            signature: None,
            sealed_keys_per_hour: None,
            sessions: HashMap::new(),
        }
    }

    /// With bodies so small that most retrievals need a session, and several parts.
    pub(crate) fn in_parts(mut self) -> Self {
        self.capacity.body_bytes = 30_000;
        self
    }

    pub(crate) fn reply(&mut self, request: &Request) -> Reply {
        let path: Vec<_> = request.path.split('/').skip(1).collect();
        let body = request.body.as_deref().unwrap_or_default();
        let number = |text: &str| text.parse::<usize>().unwrap();
        match (request.method, &path[..]) {
            (Method::Get, ["info"]) => self.info(header(request, "if-none-match")),
            (Method::Get, ["blobs", hash]) => {
                let range = header(request, "range")
                    .unwrap()
                    .strip_prefix("bytes=")
                    .unwrap();
                let (first, last) = range.split_once('-').unwrap();
                let blob = &self.database.blobs.0[&hash.parse::<Hash>().unwrap()];
                Reply {
                    status: 206,
                    body: blob.slice(number(first)..=number(last)),
                }
            }
            (Method::Post, ["evaluate"]) => {
                let Evaluate { blinded, .. } = msgpack::decode(body).unwrap();
                message(200, &SEALER.evaluate(&blinded).unwrap())
            }
            (Method::Post, ["retrieve"]) => {
                let (open, rounds) = msgpack::decode::<Retrieve>(body).unwrap().split();
                if self.table(&open).is_none() {
                    return refusal(ProblemKind::SnapshotGone);
                }
                let queries = rounds
                    .into_iter()
                    .map(|part| [part.head.into(), part.columns.into()]);
                let rows = self.answer(&open, &queries.collect::<Vec<_>>()).into();
                message(200, &AnswerPart { rows })
            }
            (Method::Post, ["sessions"]) => {
                let (open, session): (Open, _) =
                    (msgpack::decode(body).unwrap(), RandomId::generate());
                let parts = self.plan(&open).parts(&self.capacity);
                let queries = vec![Default::default(); open.shape.dims.len()];
                self.sessions.insert(
                    session.to_string(),
                    Session {
                        open,
                        queries,
                        answer: None,
                    },
                );
                message(201, &Opened { session, parts })
            }
            (Method::Put, ["sessions", id, "rounds", round, "parts", _]) => {
                let part: QueryPart = msgpack::decode(body).unwrap();
                let [head, columns] =
                    &mut self.sessions.get_mut(*id).unwrap().queries[number(round)];
                head.extend(part.head);
                columns.extend(part.columns);
                Reply {
                    status: 204,
                    body: Bytes::new(),
                }
            }
            (Method::Get, ["sessions", id, "answer", part]) => {
                self.answer_part(id, number(part) as u64)
            }
            (Method::Delete, ["sessions", _]) => Reply {
                status: 204,
                body: Bytes::new(),
            },
            _ => panic!("there is no route {}", request.path),
        }
    }

    fn info(&self, known: Option<&str>) -> Reply {
        let manifest = Bytes::from(self.database.manifest.encode());
        let snapshot = SnapshotInfo {
            id: Hash::of(&manifest),
            number: self.number,
            manifest,
            hints: Vec::new(),
            signature: self.signature,
        };
        let info = Info {
            store: self.store,
            database: self.name,
            snapshots: vec![snapshot],
            capacity: self.capacity.clone(),
            sealed_keys_per_hour: self.sealed_keys_per_hour,
        };
        match message(200, &info) {
            reply if known == Some(&entity_tag(&reply.body)) => Reply {
                status: 304,
                body: Bytes::new(),
            },
            reply => reply,
        }
    }

    fn answer_part(&mut self, id: &str, part: u64) -> Reply {
        let mut session = self.sessions.remove(id).unwrap();
        let plan = self.plan(&session.open);
        let answer = session
            .answer
            .get_or_insert_with(|| self.answer(&session.open, &session.queries));
        let rows = plan.parts(&self.capacity).rows_of(plan.last_round(), part);
        let size = plan.sizes().answer_row;
        let rows =
            Bytes::copy_from_slice(&answer[rows.start as usize * size..rows.end as usize * size]);
        self.sessions.insert(id.into(), session);
        message(200, &AnswerPart { rows })
    }

    fn table(&self, open: &Open) -> Option<&Table> {
        self.database
            .manifest
            .tables()
            .iter()
            .find(|table| table.id == open.table)
    }

    fn plan(&self, open: &Open) -> Plan {
        let table = self.table(open).unwrap();
        Plan::new(table.layout, open.scheme, open.shape.clone()).unwrap()
    }

    /// Folds the table one round at a time. One whose blocks do not exist gives zeros.
    fn answer(&self, open: &Open, queries: &[[Vec<u8>; 2]]) -> Vec<u8> {
        let (plan, blobs) = (self.plan(open), &self.database.blobs.0);
        if blobs.is_empty() {
            return vec![0; plan.download_bytes() as usize];
        }
        let (scanner, sizes) = (plan.scanner(), plan.sizes());
        let table = self.table(open).unwrap();
        let prepared = table
            .preparations
            .iter()
            .find(|one| Some(one.download.hash) == open.preparation);
        let mut data: Vec<u8> = table
            .blocks
            .iter()
            .flat_map(|hash| blobs[hash].to_vec())
            .collect();
        for (round, [head, columns]) in plan.rounds().iter().zip(queries) {
            let bytes = &scanner.widen(round.columns, columns.clone().into());
            let query = &*scanner
                .load_query(
                    head,
                    &[QueryRun {
                        first_column: 0,
                        bytes,
                    }],
                )
                .unwrap();
            let fold = |run: &[u8]| {
                let columns = run
                    .chunks(round.column_bytes as usize)
                    .map(|raw| Column { raw, derived: None });
                let mut total = vec![0; round.rows as usize * sizes.sum_row];
                let sum = &mut total[..];
                scanner.accumulate(
                    &columns.collect::<Vec<_>>(),
                    0..round.rows,
                    &mut [Accumulator { query, sum }],
                );
                let blocks = prepared.iter().flat_map(|prepared| &prepared.blocks);
                for (block, sum) in blocks.zip(total.chunks_mut(sizes.sum_row)) {
                    scanner.accumulate_prepared(
                        &blobs[&block.hash],
                        &mut [Accumulator { query, sum }],
                    );
                }
                let mut answer = vec![0; round.answer_bytes as usize];
                scanner.finish(head, &total, &mut answer);
                answer
            };
            data = data
                .chunks((round.columns * round.column_bytes) as usize)
                .flat_map(fold)
                .collect();
        }
        data
    }
}

pub(crate) fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    let found = request.headers.iter().find(|(own, _)| *own == name);
    found.map(|(_, value)| value.as_str())
}

pub(crate) fn message(status: u16, message: &impl Serialize) -> Reply {
    Reply {
        status,
        body: msgpack::encode(message).into(),
    }
}

pub(crate) fn refusal(kind: ProblemKind) -> Reply {
    let body = serde_json::to_vec(&Problem::new(kind, "made up"))
        .unwrap()
        .into();
    Reply {
        status: kind.status(),
        body,
    }
}
