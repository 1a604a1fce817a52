//! The coordinator's settings. `config/cbpir.toml` describes them for operators.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use axum::http::HeaderName;
use bytesize::{GIB, MIB};
use cbpir_core::{Mode, size};
use cbpir_service::StartError;
use serde::Deserialize;

use crate::{Origin, WorkerUrl};

/// The `[coordinator]` section.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CoordinatorSettings {
    /// One worker each.
    pub workers: Vec<WorkerUrl>,
    /// Names of which every address is a worker. They are resolved again every two seconds.
    pub discover: Vec<WorkerUrl>,
    /// The workers that keep each block warm, as far as there are that many.
    pub replicas: NonZeroUsize,
    /// How long a worker may be gone before its blocks are placed on others.
    #[serde(with = "humantime_serde")]
    pub rebuild_after: Duration,
    /// How long a replaced snapshot still takes new retrievals.
    #[serde(with = "humantime_serde")]
    pub retire_after: Duration,
    /// How often the store is asked for a new snapshot.
    #[serde(with = "humantime_serde")]
    pub poll_interval: Duration,
    /// The share of the cluster's time that checking workers' sums may take, or 0 for no checks.
    pub check_share: f64,
    /// The names of the ways to retrieve that are offered.
    pub schemes: Vec<String>,
    /// A file with one token a line. With it, a client must present one of them.
    pub client_tokens_file: Option<PathBuf>,
    /// The header in which a trusted proxy gives the client's address.
    pub client_header: Option<String>,
    /// The addresses that trusted proxies append to that header. The first of them is the client's.
    pub client_header_hops: NonZeroUsize,
    /// The origins whose web pages may ask.
    pub allow_origins: Vec<Origin>,
    /// The key files of the sealed databases.
    pub seal_keys: Vec<PathBuf>,
}

impl Default for CoordinatorSettings {
    fn default() -> Self {
        Self {
            workers: Vec::new(),
            discover: Vec::new(),
            replicas: const { NonZeroUsize::new(2).unwrap() },
            rebuild_after: Duration::from_secs(30),
            retire_after: Duration::from_secs(30),
            poll_interval: Duration::from_secs(2),
            check_share: 0.02,
            schemes: Mode::names().into_iter().map(String::from).collect(),
            client_tokens_file: None,
            client_header: None,
            client_header_hops: NonZeroUsize::MIN,
            allow_origins: Vec::new(),
            seal_keys: Vec::new(),
        }
    }
}

impl CoordinatorSettings {
    pub(crate) fn check(&self) -> Result<(), StartError> {
        let is_unknown = |name: &&String| !Mode::names().contains(&name.as_str());
        let fault = if self.workers.is_empty() && self.discover.is_empty() {
            "a coordinator needs workers; name each with --worker URL, or use --discover URL".into()
        } else if let Some(name) = self.schemes.iter().find(is_unknown) {
            let known = Mode::names().join(", ");
            format!("coordinator.schemes names {name:?}, and the schemes are {known}")
        } else if !(0.0..=1.0).contains(&self.check_share) {
            format!(
                "coordinator.check_share is {}, and must be from 0 to 1",
                self.check_share
            )
        } else if let Some(name) = &self.client_header
            && name.parse::<HeaderName>().is_err()
        {
            format!("coordinator.client_header is {name:?}, which is not the name of a header")
        } else {
            return Ok(());
        };
        Err(StartError::Setting(fault))
    }
}

/// The `[limits]` section. Sizes are in bytes, and take units in a file.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The largest request body.
    #[serde(deserialize_with = "size::deserialize")]
    pub body_size: u64,
    /// The most work for one retrieval, as the estimated time of one core.
    #[serde(with = "humantime_serde")]
    pub retrieval_work: Duration,
    /// The most memory for one retrieval, on the coordinator and on each worker.
    #[serde(deserialize_with = "size::deserialize")]
    pub retrieval_memory: u64,
    /// The most open connections. By default one for each 2 MiB of memory.
    pub connections: Option<NonZeroUsize>,
    /// The most open sessions.
    pub sessions: usize,
    /// The most open sessions of one client. By default 64, or half of `sessions` if that is less.
    pub client_sessions: Option<usize>,
    /// The memory that sessions may reserve on the coordinator. By default half of the process's.
    #[serde(deserialize_with = "size::deserialize")]
    pub session_memory: Option<u64>,
    /// New retrievals are refused while the cluster needs longer than this for the admitted ones.
    #[serde(with = "humantime_serde")]
    pub queued_work: Duration,
    /// A session that makes no progress for this long is closed.
    #[serde(with = "humantime_serde")]
    pub session_idle: Duration,
    /// The keys of sealed databases that one client may look up in an hour.
    pub sealed_keys_per_hour: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_size: 8 * MIB,
            retrieval_work: Duration::from_secs(3600),
            retrieval_memory: 4 * GIB,
            connections: None,
            sessions: 1024,
            client_sessions: None,
            session_memory: None,
            queued_work: Duration::from_secs(30),
            session_idle: Duration::from_secs(90),
            sealed_keys_per_hour: 10_000,
        }
    }
}

impl Limits {
    pub(crate) fn sessions_of_one_client(&self) -> usize {
        self.client_sessions
            .unwrap_or((self.sessions / 2).clamp(1, 64))
    }
}
