//! A client's options, and connecting with them.

use std::{
    num::NonZeroUsize,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use cbpir_core::{
    DatabaseName, Hash, Mode, Operator,
    keys::PublicKey,
    lookup::{Error, Link, Options, Progress, Reader},
    plan::ShapeChoice,
    url_of_database,
    wire::Status,
};
use rayon::ThreadPool;

use crate::{
    blocking,
    cache::Cache,
    client::Client,
    host::{NativeHost, Reporter},
    http::{Endpoint, Timeouts},
    marks::Marks,
};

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
    operator: Operator,
    database: Option<String>,
    trust: Option<String>,
    state_dir: Option<PathBuf>,
    options: Options,
    connect_timeout: Duration,
    cache_dir: Option<PathBuf>,
    reporter: Reporter,
    thread_pool: Option<Arc<ThreadPool>>,
}

impl Client {
    /// Connects to the coordinator at `url` with the default options, which are private.
    pub async fn connect(url: impl Into<String>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts to configure a client of the coordinator at `url`.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder {
            operator: Operator::new(url),
            database: None,
            trust: None,
            state_dir: None,
            options: Options::default(),
            connect_timeout: Duration::from_secs(10),
            cache_dir: None,
            reporter: Reporter::default(),
            thread_pool: None,
        }
    }
}

impl blocking::Client {
    /// Connects with the default options. [`Builder::connect_blocking`] takes others.
    pub fn connect(url: impl Into<String>) -> Result<Self, Error> {
        Client::builder(url).connect_blocking()
    }
}

impl Builder {
    /// Reads the database of this name, at a second [`Operator`] too. A URL that ends in `/db/NAME`
    /// says the same. Which database is asked is not hidden.
    pub fn database(mut self, name: impl Into<String>) -> Self {
        self.database = Some(name.into());
        self
    }

    /// Takes only data that this publisher has signed. `public_key` is what `cbpir keygen sign` has
    /// printed. A lookup then gives the publisher's value, a proven absence, or an error.
    pub fn trust(mut self, public_key: impl Into<String>) -> Self {
        self.trust = Some(public_key.into());
        self
    }

    /// Where the newest snapshot of each trusted key is remembered, so that no server can go back to an
    /// older one. The default is `CBPIR_STATE_DIR`, or else `cbpir` in the user's state folder.
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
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
        self.options.timeout = timeout;
        self
    }

    /// How long to keep asking a server that says it is busy. The default is 1 minute.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.options.patience = patience;
        self
    }

    /// How long the client may go on reading a snapshot after a newer one is served. Before a lookup
    /// it asks again if its knowledge is older than this. The default is 1 second.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.options.max_age = age;
        self
    }

    /// Whether connections stay open between lookups, which saves a handshake on each. By default
    /// they close before the answer is decoded.
    ///
    /// Pass `true` only in a program that runs on, such as a server. The operator sees when a
    /// connection closes, so one that closed on exit would show how long the result took to use.
    pub fn keep_alive(mut self, keep: bool) -> Self {
        self.options.keep_alive = keep;
        self
    }

    /// Where downloads are kept. The default is `CBPIR_CACHE_DIR`, or else `cbpir` in the
    /// user's cache folder. Any number of one user's processes may share it.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.cache_dir = Some(folder.into());
        self
    }

    /// The lookups expected from one snapshot, which decide whether a large download pays. The
    /// default is 1, and a batch counts as at least its own size.
    pub fn expected_queries(mut self, queries: u64) -> Self {
        self.options.expected_queries = queries;
        self
    }

    /// The link's speed, which the planner weighs against the cluster's. The default is 100 Mbit/s.
    pub fn bandwidth(mut self, bytes_a_second: u64) -> Self {
        self.options.bandwidth = bytes_a_second;
        self
    }

    /// The most that one retrieval or one download may move, and that the slots of one batch may
    /// take, whatever the server says of its sizes. The default is 4 GiB.
    pub fn max_bytes(mut self, bytes: u64) -> Self {
        self.options.max_bytes = bytes;
        self
    }

    /// The lookups of a batch that run at once. The default is 4.
    pub fn concurrency(mut self, retrievals: NonZeroUsize) -> Self {
        self.options.concurrency = retrievals;
        self
    }

    /// The scheme. The default is [`Mode::Auto`], which is always private.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.options.mode = mode;
        self
    }

    /// Fixes the rounds or the dimensions. By default the planner chooses them.
    pub fn shape(mut self, shape: ShapeChoice) -> Self {
        self.options.shape = shape;
        self
    }

    /// Calls `report` as downloads and retrievals advance. It should return quickly.
    pub fn progress(mut self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.reporter = Reporter(Some(Arc::new(report)));
        self
    }

    /// Makes queries and decodes answers on `pool`. The default is rayon's global pool, whose
    /// threads a forked process lacks.
    pub fn thread_pool(mut self, pool: Arc<ThreadPool>) -> Self {
        self.thread_pool = Some(pool);
        self
    }

    /// Connects, and learns what the cluster serves. Downloads are fetched when first needed.
    pub async fn connect(self) -> Result<Client, Error> {
        Ok(Client(Arc::new(Reader::connect(self.link()?).await?)))
    }

    /// Connects for use outside an async runtime.
    pub fn connect_blocking(self) -> Result<blocking::Client, Error> {
        blocking::Client::start(self.connect())
    }

    /// Asks a coordinator for its status. The token must be the cluster's.
    pub async fn status(self) -> Result<Status, Error> {
        self.for_whole_server().link()?.status().await
    }

    /// Asks a coordinator which snapshots it answers lookups from, newest first.
    pub async fn served_snapshots(self) -> Result<Vec<Hash>, Error> {
        self.link()?.served_snapshots().await
    }

    /// Fails with the reason unless the coordinator or worker is ready.
    pub async fn ready(self) -> Result<(), Error> {
        self.for_whole_server().link()?.ready().await
    }

    fn for_whole_server(mut self) -> Self {
        self.operator.url = url_of_database(&self.operator.url, DatabaseName::UNNAMED);
        self.database = None;
        self
    }

    fn link(mut self) -> Result<Link<NativeHost>, Error> {
        self.options.trust = self
            .trust
            .as_deref()
            .map(PublicKey::from_user)
            .transpose()?;
        let timeouts = Timeouts {
            connect: self.connect_timeout,
            request: self.options.timeout,
        };
        let database = self
            .database
            .as_deref()
            .map(str::parse::<DatabaseName>)
            .transpose();
        let database = database.map_err(|cause| Error::Config(cause.to_string()))?;
        let endpoint = |operator: &Operator| {
            let mut operator = operator.clone();
            if let Some(database) = database {
                operator.url = url_of_database(&operator.url, database);
            }
            Endpoint::new(&operator, timeouts)
        };
        let mut endpoints = vec![endpoint(&self.operator)?];
        if let Mode::CbcpirTwoOperators { mask, .. } = &self.options.mode {
            endpoints.push(endpoint(mask)?);
        }
        let host = NativeHost {
            endpoints,
            cache: Cache::at(self.cache_dir),
            marks: Marks::at(self.state_dir),
            reporter: self.reporter,
            thread_pool: self.thread_pool,
            started: Instant::now(),
            background: Default::default(),
        };
        Ok(Link {
            host,
            options: self.options,
        })
    }
}
