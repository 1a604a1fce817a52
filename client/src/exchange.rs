//! Sends a retrieval's queries to one operator and fetches the whole answer.
//!
//! Nothing here knows the wanted slot, so every request depends on the plan alone.

use std::time::Duration;

use bytes::Bytes;
use cbpir_core::{
    RandomId,
    plan::{Parts, Plan},
    wire::{AnswerPart, ENVELOPE_BYTES, Open, Opened, Pending, QueryPart, Retrieve},
};
use reqwest::{Method, StatusCode};
use tokio::time::{Instant, sleep_until};

use crate::{
    Error, Stage,
    http::{Endpoint, Reply, Request},
    progress::Reporter,
    snapshot::Snapshot,
};

/// The least time between two requests for a part that is not ready.
const POLL: Duration = Duration::from_millis(100);

/// A session is given up when the server reports no progress for this many request timeouts.
const STALL_TIMEOUTS: u32 = 10;

pub(crate) async fn exchange(
    to: &Endpoint,
    snapshot: &Snapshot,
    plan: &Plan,
    queries: &[QueryPart],
    progress: &Reporter,
) -> Result<Bytes, Error> {
    let open = Open::new(snapshot.id, plan.scheme(), plan.shape().clone());
    if plan.fits_one_request(&snapshot.capacity) {
        progress.report(Stage::Answer, 0, 1000);
        let retrieve = Retrieve::new(open, queries.to_vec());
        let limit = plan.download_bytes() + ENVELOPE_BYTES;
        let request = Request::new(Method::POST, "v1/retrieve", limit).body(&retrieve);
        let (_, reply) = to.send_when_admitted(request).await?;
        progress.report(Stage::Answer, 1000, 1000);
        return rows(&reply, plan.download_bytes());
    }
    let request = Request::new(Method::POST, "v1/sessions", ENVELOPE_BYTES).body(&open);
    let (affinity, reply) = to.send_when_admitted(request).await?;
    let Opened {
        session: id, parts, ..
    } = reply.message()?;
    let stall = snapshot
        .operators
        .options
        .timeout
        .saturating_mul(STALL_TIMEOUTS);
    let mut session = Session {
        to,
        id,
        affinity,
        plan,
        parts,
        progress,
        is_open: true,
    };
    let answer = async {
        session.upload(queries).await?;
        session.download(stall).await
    };
    let answer = answer.await;
    // A session that cannot be closed expires, and the answer is whole either way.
    let _ = to.send(&session.close()).await;
    answer
}

struct Session<'a> {
    to: &'a Endpoint,
    id: RandomId,
    affinity: RandomId,
    plan: &'a Plan,
    parts: Parts,
    progress: &'a Reporter,
    is_open: bool,
}

impl Session<'_> {
    fn request(&self, method: Method, tail: &str, matrix_bytes: u64) -> Request {
        let path = format!("v1/sessions/{}{tail}", self.id);
        Request::new(method, path, matrix_bytes + ENVELOPE_BYTES).affinity(self.affinity)
    }

    async fn upload(&self, queries: &[QueryPart]) -> Result<(), Error> {
        let mut sent = 0;
        for (round, query) in queries.iter().enumerate() {
            for (part, piece) in self.parts.split(self.plan, query).enumerate() {
                let tail = format!("/rounds/{round}/parts/{part}");
                self.to
                    .send(&self.request(Method::PUT, &tail, 0).body(&piece))
                    .await?;
                sent += piece.bytes();
                self.progress
                    .report(Stage::Upload, sent, self.plan.upload_bytes());
            }
        }
        Ok(())
    }

    async fn download(&self, stall: Duration) -> Result<Bytes, Error> {
        let round = self.plan.last_round();
        let mut answer = Vec::with_capacity(self.plan.download_bytes() as usize);
        let (mut done, mut advanced) = (0.0, Instant::now());
        let (mut part, parts) = (0, self.parts.in_answer(round));
        while part < parts {
            let wanted = self.parts.rows_of(round, part);
            let bytes = (wanted.end - wanted.start) * self.plan.sizes().answer_row as u64;
            let asked = Instant::now();
            let reply = self
                .to
                .send(&self.request(Method::GET, &format!("/answer/{part}"), bytes))
                .await?;
            let reached = if reply.status == StatusCode::ACCEPTED {
                if advanced.elapsed() > stall {
                    return Err(Error::protocol(format!(
                        "it has made no progress for {stall:?}"
                    )));
                }
                sleep_until(asked + POLL).await;
                reply.message::<Pending>()?.progress.clamp(0.0, 1.0)
            } else {
                answer.extend_from_slice(&rows(&reply, bytes)?);
                (part, advanced) = (part + 1, Instant::now());
                part as f64 / parts as f64
            };
            if reached > done {
                (done, advanced) = (reached, Instant::now());
            }
            self.progress
                .report(Stage::Answer, (done * 1000.0) as u64, 1000);
        }
        Ok(answer.into())
    }

    fn close(&mut self) -> Request {
        self.is_open = false;
        self.request(Method::DELETE, "", 0).retries(1)
    }
}

impl Drop for Session<'_> {
    /// Stops the cluster's work when the caller gives up on a retrieval.
    fn drop(&mut self) {
        if let (true, Ok(runtime)) = (self.is_open, tokio::runtime::Handle::try_current()) {
            let (to, close) = (self.to.clone(), self.close());
            runtime.spawn(async move { to.send(&close).await.map(drop) });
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
