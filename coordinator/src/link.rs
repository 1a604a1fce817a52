//! HTTP to one worker.

use std::{
    collections::HashSet, error::Error, fmt, fs, net::SocketAddr, str::FromStr, sync::Mutex,
    time::Duration,
};

use cbpir_core::{
    RandomId, msgpack,
    wire::{MSGPACK, Problem, ProblemKind},
};
use cbpir_service::{ApiError, ServerSettings, StartError};
use reqwest::{
    Certificate, Method, RequestBuilder,
    header::{self, HeaderMap, HeaderValue},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::Notify;
use url::Url;

/// The `http://` or `https://` address of a worker.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct WorkerUrl(Url);

impl WorkerUrl {
    /// The `host:port` that a resolver takes.
    pub(crate) fn authority(&self) -> String {
        let (host, port) = (self.0.host_str(), self.0.port_or_known_default());
        format!("{}:{}", host.unwrap_or_default(), port.unwrap_or_default())
    }
}

impl FromStr for WorkerUrl {
    type Err = StartError;

    fn from_str(text: &str) -> Result<Self, StartError> {
        let is_bare = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.as_str() == format!("{}/", url.origin().ascii_serialization())
        };
        let url = Url::parse(text.trim()).ok().filter(is_bare);
        let advice = "expected a worker's URL, such as http://10.0.0.7:7701";
        url.map(Self)
            .ok_or_else(|| StartError::Setting(advice.into()))
    }
}

impl TryFrom<String> for WorkerUrl {
    type Error = StartError;

    fn try_from(text: String) -> Result<Self, StartError> {
        text.parse()
    }
}

/// Where a worker is: a URL, and for a discovered worker one of the addresses of its name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    pub(crate) url: WorkerUrl,
    pub(crate) resolved: Option<SocketAddr>,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self
            .resolved
            .map_or_else(|| self.url.authority(), |at| at.to_string());
        write!(f, "{}://{authority}", self.url.0.scheme())
    }
}

/// Makes links that carry the cluster token and trust the cluster's authority.
pub(crate) struct Dialer {
    headers: HeaderMap,
    authorities: Option<Vec<Certificate>>,
    idle: Duration,
}

impl Dialer {
    pub(crate) fn new(settings: &ServerSettings) -> Result<Self, StartError> {
        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(MSGPACK));
        if let Some(token) = &settings.cluster_token {
            headers.insert(header::AUTHORIZATION, token.header().clone());
        }
        let read = |path| {
            let pem = fs::read(path).map_err(StartError::file(path))?;
            let bundle = Certificate::from_pem_bundle(&pem)
                .ok()
                .filter(|all| !all.is_empty());
            bundle.ok_or_else(|| StartError::file(path)("it holds no PEM certificate"))
        };
        let authorities = settings.tls.ca.as_ref().map(read).transpose()?;
        // Reusing a connection just as the worker closes it would fail a request.
        Ok(Self {
            headers,
            authorities,
            idle: settings.timeouts.headers / 2,
        })
    }

    /// The link has no timeouts: a long job is healthy as long as its worker answers leases.
    pub(crate) fn dial(&self, address: Address) -> Result<Link, String> {
        let url = &address.url.0;
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .default_headers(self.headers.clone())
            .pool_idle_timeout(self.idle);
        // Plain HTTP must work on a machine that has no certificates at all.
        if self.authorities.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(self.authorities.clone().unwrap_or_default());
        }
        if let (Some(name), Some(resolved)) = (url.domain(), address.resolved) {
            builder = builder.resolve(name, resolved);
        }
        let http = builder.build().map_err(|error| root_cause(&error))?;
        Ok(Link {
            address,
            http,
            shares: Mutex::default(),
            probe: Notify::new(),
        })
    }
}

pub(crate) struct Link {
    pub(crate) address: Address,
    http: reqwest::Client,
    /// The shares that leases must keep alive.
    pub(crate) shares: Mutex<HashSet<RandomId>>,
    /// Brings the next lease forward.
    pub(crate) probe: Notify,
}

impl Link {
    pub(crate) fn request(&self, method: Method, path: fmt::Arguments<'_>) -> Call {
        Call(
            self.http
                .request(method, format!("{}v1/{path}", self.address.url.0)),
        )
    }
}

/// One request to a worker. Its error is the worker's own, or else says what went wrong on the way.
pub(crate) struct Call(RequestBuilder);

impl Call {
    pub(crate) fn header(self, name: &'static str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub(crate) fn body(self, message: &impl Serialize) -> Self {
        Self(self.0.body(msgpack::encode(message)))
    }

    pub(crate) async fn send(self) -> Result<(), ApiError> {
        self.bytes(0).await.map(drop)
    }

    /// Decodes a reply of at most `limit` bytes.
    pub(crate) async fn receive<T: DeserializeOwned>(self, limit: u64) -> Result<T, ApiError> {
        msgpack::decode_shared(self.bytes(limit).await?.into()).map_err(unusable)
    }

    async fn bytes(self, limit: u64) -> Result<Vec<u8>, ApiError> {
        const PROBLEM_BYTES: u64 = 64 << 10;
        let failed = |error: reqwest::Error| unusable(root_cause(&error));
        let mut response = self.0.send().await.map_err(failed)?;
        let status = response.status();
        let limit = if status.is_success() {
            limit
        } else {
            PROBLEM_BYTES
        };
        let Some(length) = response.content_length().filter(|&length| length <= limit) else {
            return Err(unusable(format!(
                "it sent a reply of the wrong size, with {status}"
            )));
        };
        let mut body = Vec::with_capacity(length as usize);
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend_from_slice(&chunk);
        }
        if status.is_success() {
            return Ok(body);
        }
        let problem = serde_json::from_slice::<Problem>(&body);
        Err(problem.map_or_else(|_| unusable(format!("it answered {status}")), ApiError))
    }
}

pub(crate) fn unusable(cause: impl fmt::Display) -> ApiError {
    ApiError::new(ProblemKind::BlocksUnavailable, cause)
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
