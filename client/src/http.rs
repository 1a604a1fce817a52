//! HTTP to one operator: bounded replies, and retries that send the same bytes.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use cbpir_core::{
    RandomId, msgpack,
    wire::{AFFINITY_HEADER, MSGPACK, Problem, ProblemKind},
};
use reqwest::{
    Certificate, Method, StatusCode,
    header::{self, HeaderMap, HeaderValue},
    redirect,
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep};
use url::Url;

use crate::{
    Builder, Error, Operator,
    operator::{is_loopback, parse_url},
};

/// Room for a few manifests of the most blocks that a snapshot can have.
const DESCRIPTION_BYTES: u64 = 32 << 20;
const PROBLEM_BYTES: u64 = 64 << 10;

/// The pause after the first network fault. It doubles with each retry.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// What a server's `Retry-After` asks for, and so the pause before asking a busy one again.
pub(crate) const BUSY_PAUSE: Duration = Duration::from_secs(1);

/// Servers close a connection that idles for ten seconds.
const IDLE: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) base: Url,
    http: reqwest::Client,
    patience: Duration,
}

/// One request, which can be sent any number of times.
pub(crate) struct Request {
    method: Method,
    path: String,
    body: Option<Bytes>,
    affinity: Option<RandomId>,
    range: Option<Range<u64>>,
    /// The most bytes that a successful reply may have.
    limit: u64,
    retries: u32,
}

impl Request {
    pub(crate) fn new(method: Method, path: impl Into<String>, limit: u64) -> Self {
        Self {
            method,
            path: path.into(),
            body: None,
            affinity: None,
            range: None,
            limit,
            retries: 6,
        }
    }

    pub(crate) fn body(self, message: &impl Serialize) -> Self {
        Self {
            body: Some(msgpack::encode(message).into()),
            ..self
        }
    }

    pub(crate) fn affinity(self, affinity: RandomId) -> Self {
        Self {
            affinity: Some(affinity),
            ..self
        }
    }

    pub(crate) fn range(self, range: Range<u64>) -> Self {
        Self {
            range: Some(range),
            ..self
        }
    }

    pub(crate) fn retries(self, retries: u32) -> Self {
        Self { retries, ..self }
    }
}

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) body: Vec<u8>,
}

impl Reply {
    pub(crate) fn message<T: DeserializeOwned>(&self) -> Result<T, Error> {
        msgpack::decode(&self.body).map_err(Error::protocol)
    }
}

impl Endpoint {
    pub(crate) fn new(operator: &Operator, options: &Builder) -> Result<Self, Error> {
        let base = parse_url(&operator.url)?;
        let mut headers = HeaderMap::new();
        if let Some(token) = &operator.token {
            let value = HeaderValue::try_from(format!("Bearer {}", token.trim()));
            let mut value =
                value.map_err(|_| Error::Config("the token is not plain text".into()))?;
            value.set_sensitive(true);
            headers.insert(header::AUTHORIZATION, value);
        }
        // A redirect could send both halves of a query, or a token, to one operator.
        let mut builder = reqwest::Client::builder()
            .redirect(redirect::Policy::none())
            .default_headers(headers)
            .connect_timeout(options.connect_timeout)
            .timeout(options.timeout)
            .pool_idle_timeout(IDLE);
        if is_loopback(&base) {
            builder = builder.no_proxy();
        }
        if let Some(pem) = &operator.ca_pem {
            let bundle = Certificate::from_pem_bundle(pem)
                .ok()
                .filter(|all| !all.is_empty());
            let none = || Error::Config("the CA file holds no PEM certificate".into());
            builder = builder.tls_certs_only(bundle.ok_or_else(none)?);
        } else if base.scheme() == "http" {
            // Plain HTTP must work on a machine that has no certificates at all.
            builder = builder.tls_certs_only([]);
        }
        let http = builder
            .build()
            .map_err(|error| Error::Config(innermost(&error)))?;
        Ok(Self {
            base,
            http,
            patience: options.patience,
        })
    }

    /// Reads a description of the cluster. A wrong URL shows quickly, so it retries little.
    pub(crate) async fn describe<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        let request = Request::new(Method::GET, path, DESCRIPTION_BYTES).retries(2);
        match self.send_when_admitted(request).await {
            Err(error) if error.problem() == Some(ProblemKind::NotFound) => Err(Error::Config(
                format!("{} is not a cbpir coordinator; check the URL", self.base),
            )),
            reply => reply?.1.message(),
        }
    }

    pub(crate) async fn ready(&self) -> Result<(), Error> {
        self.send(&Request::new(Method::GET, "readyz", PROBLEM_BYTES).retries(0))
            .await
            .map(drop)
    }

    /// Sends the first request of a retrieval until a server has room for it. Each try has a new
    /// affinity, so that a load balancer may pick another coordinator; the admitted one is returned.
    pub(crate) async fn send_when_admitted(
        &self,
        mut request: Request,
    ) -> Result<(RandomId, Reply), Error> {
        let started = Instant::now();
        loop {
            let affinity = RandomId::generate();
            request = request.affinity(affinity);
            let outcome = self.send(&request).await;
            let kind = outcome.as_ref().err().and_then(Error::problem);
            let is_busy = matches!(kind, Some(ProblemKind::Busy | ProblemKind::Overloaded));
            if !is_busy || started.elapsed() >= self.patience {
                return outcome.map(|reply| (affinity, reply));
            }
            // Clients that were refused together should not all return together.
            sleep(BUSY_PAUSE.mul_f64(1.0 + f64::from(affinity.as_bytes()[0]) / 512.0)).await;
        }
    }

    /// Sends `request`, and sends it again after a network fault.
    pub(crate) async fn send(&self, request: &Request) -> Result<Reply, Error> {
        for retry in 0..request.retries {
            match self.send_once(request).await {
                Err(Error::Network { .. }) => sleep(FIRST_PAUSE * (1 << retry)).await,
                outcome => return outcome,
            }
        }
        self.send_once(request).await
    }

    async fn send_once(&self, request: &Request) -> Result<Reply, Error> {
        let url = format!("{}{}", self.base, request.path);
        let mut builder = self.http.request(request.method.clone(), url);
        if let Some(body) = &request.body {
            builder = builder
                .header(header::CONTENT_TYPE, MSGPACK)
                .body(body.clone());
        }
        if let Some(affinity) = request.affinity {
            builder = builder.header(AFFINITY_HEADER, affinity.to_string());
        }
        if let Some(range) = &request.range {
            builder = builder.header(
                header::RANGE,
                format!("bytes={}-{}", range.start, range.end - 1),
            );
        }
        let fault = |cause| Error::Network {
            url: self.base.to_string(),
            cause,
        };
        let mut response = builder
            .send()
            .await
            .map_err(|error| fault(innermost(&error)))?;
        let status = response.status();
        let limit = if status.is_success() {
            request.limit
        } else {
            PROBLEM_BYTES
        };
        let mut body =
            Vec::with_capacity(response.content_length().unwrap_or(0).min(limit) as usize);
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(|error| fault(innermost(&error)))?
        {
            if (body.len() + chunk.len()) as u64 > limit {
                return Err(Error::protocol(format!(
                    "a reply with {status} exceeds {limit} bytes"
                )));
            }
            body.extend_from_slice(&chunk);
        }
        if status.is_success() {
            return Ok(Reply { status, body });
        }
        let refusal = |problem| Error::server(&self.base, problem);
        // Anything but a problem comes from a proxy, or from a server that is not ours.
        Err(
            match (serde_json::from_slice::<Problem>(&body), status.as_u16()) {
                (Ok(problem), _) => refusal(problem),
                (_, 502..=504) => fault(format!("a proxy answered {status}")),
                (_, 300..=399) => {
                    Error::protocol(format!("{status}, and redirects are not followed"))
                }
                (_, 404) => refusal(Problem::new(ProblemKind::NotFound, status)),
                (_, 413) => Error::protocol(
                    "a proxy answered 413; its operator must raise its body limit to limits.body_size",
                ),
                (_, 429) => refusal(Problem::new(ProblemKind::Busy, status)),
                _ => Error::protocol(format!("{status} from {}", self.base)),
            },
        )
    }
}

/// reqwest's own message only says that a request failed.
fn innermost(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
