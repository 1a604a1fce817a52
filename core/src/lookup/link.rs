//! Requests to an operator: bounded replies, and retries that send the same bytes.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    error::Error,
    host::{Fault, Host, Method, Party, Reply, Request},
    options::Options,
    progress::{Progress, Stage},
};
use crate::{
    Hash, RandomId, msgpack,
    wire::{AFFINITY_HEADER, ENVELOPE_BYTES, Info, MSGPACK, Problem, ProblemKind, Status},
};

/// Room for a few manifests of the most blocks that a table can have.
const DESCRIPTION_BYTES: u64 = 32 << 20;
/// Room for a refusal, even as a proxy's page.
const PROBLEM_BYTES: u64 = 64 << 10;

/// How often a request is sent again after a network fault.
pub(super) const RETRIES: u32 = 6;
/// The same for the first request to a URL, where a fault most likely means a wrong URL.
const FIRST_CONTACT_RETRIES: u32 = 2;
/// The pause after the first network fault. It doubles with each retry.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// What a server's `Retry-After` asks for, and so the pause before asking a busy one again.
pub(super) const BUSY_PAUSE: Duration = Duration::from_secs(1);

/// The status of a reply to `If-None-Match` when the client's copy still holds.
pub(super) const NOT_MODIFIED: u16 = 304;

impl Request {
    /// A request whose reply holds up to `payload_bytes`, besides its envelope.
    pub(super) fn new(
        to: Party,
        method: Method,
        path: impl Into<String>,
        payload_bytes: u64,
    ) -> Self {
        Self {
            to,
            method,
            path: path.into(),
            headers: Vec::new(),
            body: None,
            most_bytes: payload_bytes
                .saturating_add(ENVELOPE_BYTES)
                .max(PROBLEM_BYTES),
        }
    }

    pub(super) fn description(to: Party, path: &str) -> Self {
        Self::new(to, Method::Get, path, DESCRIPTION_BYTES)
    }

    pub(super) fn with_header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub(super) fn with_body(mut self, message: &impl Serialize) -> Self {
        self.body = Some(msgpack::encode(message).into());
        self.with_header("content-type", MSGPACK)
    }
}

impl Reply {
    pub(super) fn message<T: DeserializeOwned>(&self) -> Result<T, Error> {
        msgpack::decode(&self.body).map_err(Error::protocol)
    }
}

/// A client's way to its operators: its host and its options.
pub struct Link<H> {
    /// Where the client runs.
    pub host: H,
    /// What the user has chosen.
    pub options: Options,
}

impl<H: Host> Link<H> {
    /// Asks a coordinator for its status.
    pub async fn status(&self) -> Result<Status, Error> {
        let request = Request::description(Party::Main, "v1/status");
        self.describe(request).await?.message()
    }

    /// Asks a coordinator which snapshots it answers lookups from, newest first.
    pub async fn served_snapshots(&self) -> Result<Vec<Hash>, Error> {
        let request = Request::description(Party::Main, "v1/info");
        let info: Info = self.describe(request).await?.message()?;
        Ok(info.snapshots.iter().map(|served| served.id).collect())
    }

    /// Fails with the reason unless the coordinator or worker is ready.
    pub async fn ready(&self) -> Result<(), Error> {
        let request = Request::new(Party::Main, Method::Get, "readyz", 0);
        self.send(&request, 0).await.map(drop)
    }

    pub(super) fn report(&self, stage: Stage, done: u64, total: u64) {
        self.host.report(Progress { stage, done, total });
    }

    pub(super) fn seconds_since(&self, start: Duration) -> f64 {
        self.host.now().saturating_sub(start).as_secs_f64()
    }

    /// Reads a description of the cluster, which every coordinator has.
    pub(super) async fn describe(&self, request: Request) -> Result<Reply, Error> {
        let url = &self.host.address(request.to).url;
        // A client that asks whether its copy still holds has had an answer from this URL.
        let is_refresh = (request.headers.iter()).any(|(name, _)| *name == "if-none-match");
        let retries = match is_refresh {
            true => RETRIES,
            false => FIRST_CONTACT_RETRIES,
        };
        match self.send_when_admitted(request, retries).await {
            Err(error) if error.problem() == Some(ProblemKind::NotFound) => Err(Error::Config(
                format!("{url} is not a cbpir coordinator; check the URL"),
            )),
            outcome => outcome.map(|(_, reply)| reply),
        }
    }

    /// Sends a request that any coordinator can answer, until one has room for it. The affinity that
    /// was admitted is returned.
    ///
    /// A new affinity lets a load balancer pick another coordinator. It is drawn when one is busy, and
    /// after a network fault. Only after the first fault of a POST does it stay, since a lost reply may
    /// have opened a session, which the same affinity finds again.
    pub(super) async fn send_when_admitted(
        &self,
        request: Request,
        retries: u32,
    ) -> Result<(RandomId, Reply), Error> {
        let started = self.host.now();
        let (mut affinity, mut faults) = (RandomId::generate(), 0);
        loop {
            let request = request.clone().with_header(AFFINITY_HEADER, affinity);
            let outcome = self.send_once(&request).await;
            if matches!(outcome, Err(Error::Network { .. })) && faults < retries {
                self.host.sleep(FIRST_PAUSE * (1 << faults)).await;
                faults += 1;
                if request.method == Method::Get || faults > 1 {
                    affinity = RandomId::generate();
                }
                continue;
            }
            let kind = outcome.as_ref().err().and_then(Error::problem);
            let is_busy = matches!(kind, Some(ProblemKind::Busy | ProblemKind::Overloaded));
            if !is_busy || self.host.now().saturating_sub(started) >= self.options.patience {
                return outcome.map(|reply| (affinity, reply));
            }
            // Clients that were refused together should not all return together.
            let jitter = f64::from(affinity.as_bytes()[0]) / 512.0;
            self.host.sleep(BUSY_PAUSE.mul_f64(1.0 + jitter)).await;
            (affinity, faults) = (RandomId::generate(), 0);
        }
    }

    /// Sends `request`, and sends the same bytes again after each of so many network faults.
    pub(super) async fn send(&self, request: &Request, retries: u32) -> Result<Reply, Error> {
        for retry in 0..retries {
            match self.send_once(request).await {
                Err(Error::Network { .. }) => self.host.sleep(FIRST_PAUSE * (1 << retry)).await,
                outcome => return outcome,
            }
        }
        self.send_once(request).await
    }

    async fn send_once(&self, request: &Request) -> Result<Reply, Error> {
        let url = || self.host.address(request.to).url.clone();
        let reply = self.host.send(request).await.map_err(|fault| match fault {
            Fault::Network(cause) => Error::Network { url: url(), cause },
            Fault::Timeout => Error::timeout(url()),
            Fault::TooLong => {
                Error::protocol(format!("a reply exceeds {} bytes", request.most_bytes))
            }
        })?;
        match reply.status {
            200..=299 | NOT_MODIFIED => Ok(reply),
            _ => Err(refusal(url(), &reply)),
        }
    }
}

/// What a `reply` that is no success means.
fn refusal(url: String, reply: &Reply) -> Error {
    let status = reply.status;
    // Anything but a problem comes from a proxy, or from a server that is not ours.
    let problem = match (serde_json::from_slice(&reply.body), status) {
        (Ok(problem), _) => problem,
        (_, 404) => Problem::new(ProblemKind::NotFound, "not found"),
        (_, 429) => Problem::new(ProblemKind::Busy, "too many requests"),
        (_, 502..=504) => {
            let cause = format!("a proxy answered {status}");
            return Error::Network { url, cause };
        }
        // A redirect could send both halves of a query, or a token, to one operator.
        (_, 300..=399) => {
            return Error::protocol(format!("status {status}, and redirects are not followed"));
        }
        (_, 413) => {
            return Error::protocol(
                "a proxy answered 413; its operator must raise its body limit to limits.body_size",
            );
        }
        _ => return Error::protocol(format!("status {status} from {url}")),
    };
    Error::Server { url, problem }
}
