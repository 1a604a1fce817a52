//! A client's options.

use std::{num::NonZeroUsize, path::PathBuf, sync::Arc, time::Duration};

use cbpir_core::{
    plan::{Planner, ShapeChoice},
    wire::Status,
};

use crate::{Client, Error, Mode, Operator, Progress, http::Endpoint, progress::Reporter};

/// Sets a client's options, and connects.
///
/// ```no_run
/// # async fn example() -> Result<(), cbpir_client::Error> {
/// let client = cbpir_client::Client::builder("https://pir.example.org")
///     .token("a token from the operator")
///     .expected_queries(10_000)
///     .progress(|step| eprintln!("{:?}: {} of {}", step.stage, step.done, step.total))
///     .connect()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(crate) operator: Operator,
    pub(crate) mode: Mode,
    pub(crate) shape: ShapeChoice,
    pub(crate) connect_timeout: Duration,
    pub(crate) timeout: Duration,
    pub(crate) patience: Duration,
    pub(crate) cache_dir: Option<PathBuf>,
    pub(crate) expected_queries: u64,
    pub(crate) bandwidth: u64,
    pub(crate) max_bytes: u64,
    pub(crate) concurrency: NonZeroUsize,
    pub(crate) progress: Reporter,
}

impl Builder {
    pub(crate) fn new(url: String) -> Self {
        Self {
            operator: Operator::new(url),
            mode: Mode::Auto,
            shape: ShapeChoice::Best,
            connect_timeout: Duration::from_secs(10),
            timeout: Duration::from_secs(120),
            patience: Duration::from_secs(60),
            cache_dir: None,
            expected_queries: 1,
            bandwidth: Planner::DEFAULT_BANDWIDTH,
            max_bytes: 4 << 30,
            concurrency: const { NonZeroUsize::new(4).unwrap() },
            progress: Reporter::default(),
        }
    }

    /// Presents `token` to the server. Over `http://` it travels in the clear.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.operator = self.operator.token(token);
        self
    }

    /// Trusts these PEM certificates for the server, in place of the system's. A second
    /// [`Operator`] has its own.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.operator = self.operator.ca_pem(pem);
        self
    }

    /// The time to open a connection. The default is 10 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// The time for one request, of which a retrieval may take many. The default is 2 minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// How long to keep asking a server that says it is busy. The default is 1 minute.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Where indexes and hints are kept. The default is `CBPIR_CACHE_DIR`, or else `cbpir` in the
    /// user's cache folder. Any number of processes may share it.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.cache_dir = Some(folder.into());
        self
    }

    /// The retrievals expected from one snapshot, which decide whether a hint pays. The default
    /// is 1.
    pub fn expected_queries(mut self, queries: u64) -> Self {
        self.expected_queries = queries;
        self
    }

    /// The link's speed, which the planner weighs against the cluster's. The default is 100 Mbit/s.
    pub fn bandwidth(mut self, bytes_a_second: u64) -> Self {
        self.bandwidth = bytes_a_second;
        self
    }

    /// The most that one retrieval or one download may move, whatever the server says of its
    /// sizes. The default is 4 GiB.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.max_bytes = bytes;
        self
    }

    /// The retrievals of a batch that run at once. The default is 4.
    pub fn concurrency(mut self, retrievals: NonZeroUsize) -> Self {
        self.concurrency = retrievals;
        self
    }

    /// The scheme. The default is [`Mode::Auto`], which is always private.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.mode = mode;
        self
    }

    /// Fixes the rounds or the dimensions. By default the planner chooses them.
    pub fn shape(mut self, shape: ShapeChoice) -> Self {
        self.shape = shape;
        self
    }

    /// Calls `report` as downloads and retrievals advance. It should return quickly.
    pub fn progress(mut self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.progress = Reporter(Some(Arc::new(report)));
        self
    }

    /// Connects, and learns what the cluster serves. Indexes and hints are fetched when first needed.
    pub async fn connect(self) -> Result<Client, Error> {
        Client::new(self).await
    }

    /// Connects for use outside an async runtime.
    pub fn connect_blocking(self) -> Result<crate::blocking::Client, Error> {
        crate::blocking::Client::new(self)
    }

    /// Asks a coordinator for its status. The token must be the cluster's.
    pub async fn status(self) -> Result<Status, Error> {
        Endpoint::new(&self.operator, &self)?
            .describe("v1/status")
            .await
    }

    /// Asks a coordinator which snapshots it answers lookups from, newest first.
    pub async fn served_snapshots(self) -> Result<Vec<cbpir_core::Hash>, Error> {
        let endpoint = Endpoint::new(&self.operator, &self)?;
        let info: cbpir_core::wire::Info = endpoint.describe("v1/info").await?;
        Ok(info.snapshots.iter().map(|served| served.id).collect())
    }

    /// Fails with the reason unless the coordinator or worker is ready.
    pub async fn ready(self) -> Result<(), Error> {
        Endpoint::new(&self.operator, &self)?.ready().await
    }
}
