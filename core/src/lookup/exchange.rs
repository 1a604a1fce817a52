//! Sends one retrieval's queries to one operator and fetches the whole answer.
//!
//! Nothing here knows the wanted slot, so every request depends on the plan alone.

use std::time::Duration;

use bytes::Bytes;

use super::{
    error::Error,
    host::{Host, Method, Party, Reply, Request},
    link::{Link, RETRIES},
    progress::Stage,
};
use crate::{
    RandomId,
    plan::{Parts, Plan},
    wire::{AFFINITY_HEADER, AnswerPart, Open, Opened, Pending, QueryPart, Retrieve},
};

/// The least time between two requests for a part that is not ready.
const POLL: Duration = Duration::from_millis(100);

/// A session is given up when the server reports no progress for this many request timeouts.
const STALL_TIMEOUTS: u32 = 10;

/// The status of a reply that holds the progress in place of a part.
const PENDING: u16 = 202;

/// The public side of a table's retrievals, which is the same whatever is wanted.
pub(super) struct Terms {
    pub(super) open: Open,
    pub(super) plan: Plan,
    pub(super) in_one_request: bool,
}

/// Returns the whole answer to `queries`, of which each round has one.
pub(super) async fn exchange<H: Host>(
    link: &Link<H>,
    to: Party,
    terms: &Terms,
    queries: &[QueryPart],
) -> Result<Bytes, Error> {
    let plan = &terms.plan;
    if terms.in_one_request {
        report(link, to, Stage::Answer, 0, 1000);
        let request = Request::new(to, Method::Post, "v1/retrieve", plan.download_bytes())
            .with_body(&Retrieve::join(terms.open.clone(), queries.to_vec()));
        let (_, reply) = link.send_when_admitted(request, RETRIES).await?;
        report(link, to, Stage::Answer, 1000, 1000);
        return rows(&reply, plan.download_bytes());
    }
    let request = Request::new(to, Method::Post, "v1/sessions", 0).with_body(&terms.open);
    let (affinity, reply) = link.send_when_admitted(request, RETRIES).await?;
    let Opened { session: id, parts } = reply.message()?;
    let mut session = Session {
        link,
        to,
        id,
        affinity,
        plan,
        parts,
        is_open: true,
    };
    let answer = match session.upload(queries).await {
        Ok(()) => session.download().await,
        Err(error) => Err(error),
    };
    // A session that cannot be closed expires, and the answer is whole either way.
    let _ = link.send(&session.closing_request(), 1).await;
    answer
}

/// Two operators work in step, so one of them speaks for both.
fn report<H: Host>(link: &Link<H>, from: Party, stage: Stage, done: u64, total: u64) {
    if from == Party::Main {
        link.report(stage, done, total);
    }
}

struct Session<'a, H: Host> {
    link: &'a Link<H>,
    to: Party,
    id: RandomId,
    affinity: RandomId,
    plan: &'a Plan,
    parts: Parts,
    is_open: bool,
}

impl<H: Host> Session<'_, H> {
    fn request(&self, method: Method, tail: &str, payload_bytes: u64) -> Request {
        let path = format!("v1/sessions/{}{tail}", self.id);
        Request::new(self.to, method, path, payload_bytes)
            .with_header(AFFINITY_HEADER, self.affinity)
    }

    async fn upload(&self, queries: &[QueryPart]) -> Result<(), Error> {
        let mut sent = 0;
        for (number, (round, query)) in self.plan.rounds().iter().zip(queries).enumerate() {
            for (part, piece) in self.parts.split(self.plan, round, query).enumerate() {
                let tail = format!("/rounds/{number}/parts/{part}");
                let request = self.request(Method::Put, &tail, 0).with_body(&piece);
                self.link.send(&request, RETRIES).await?;
                sent += piece.bytes();
                report(
                    self.link,
                    self.to,
                    Stage::Upload,
                    sent,
                    self.plan.upload_bytes(),
                );
            }
        }
        Ok(())
    }

    async fn download(&self) -> Result<Bytes, Error> {
        let (host, round) = (&self.link.host, self.plan.last_round());
        let stall = self.link.options.timeout.saturating_mul(STALL_TIMEOUTS);
        let mut answer = Vec::with_capacity(self.plan.download_bytes() as usize);
        let (mut done, mut advanced) = (0.0, host.now());
        let (mut part, parts) = (0, self.parts.in_answer(round));
        while part < parts {
            let wanted = self.parts.rows_of(round, part);
            let bytes = (wanted.end - wanted.start) * self.plan.sizes().answer_row as u64;
            let (request, asked) = (
                self.request(Method::Get, &format!("/answer/{part}"), bytes),
                host.now(),
            );
            let reply = self.link.send(&request, RETRIES).await?;
            let reached = if reply.status == PENDING {
                if host.now().saturating_sub(advanced) > stall {
                    return Err(Error::protocol(format!(
                        "it has made no progress for {stall:?}"
                    )));
                }
                host.sleep((asked + POLL).saturating_sub(host.now())).await;
                reply.message::<Pending>()?.progress.clamp(0.0, 1.0)
            } else {
                answer.extend_from_slice(&rows(&reply, bytes)?);
                (part, advanced) = (part + 1, host.now());
                part as f64 / parts as f64
            };
            if reached > done {
                (done, advanced) = (reached, host.now());
            }
            report(
                self.link,
                self.to,
                Stage::Answer,
                (done * 1000.0) as u64,
                1000,
            );
        }
        Ok(answer.into())
    }

    fn closing_request(&mut self) -> Request {
        self.is_open = false;
        self.request(Method::Delete, "", 0)
    }
}

impl<H: Host> Drop for Session<'_, H> {
    /// Stops the cluster's work when the caller gives up on a retrieval.
    fn drop(&mut self) {
        if self.is_open {
            let request = self.closing_request();
            self.link.host.send_unawaited(request);
        }
    }
}

fn rows(reply: &Reply, bytes: u64) -> Result<Bytes, Error> {
    match reply.message::<AnswerPart>()?.rows {
        rows if rows.len() as u64 == bytes => Ok(rows),
        rows => Err(Error::protocol(format!(
            "an answer has {} bytes, not {bytes}",
            rows.len()
        ))),
    }
}
