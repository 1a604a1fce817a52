//! The worker's settings. `config/cbpir.toml` describes them for operators.

use std::{num::NonZeroUsize, time::Duration};

use cbpir_core::size;
use serde::Deserialize;

/// The `[worker]` section of the settings. Sizes are in bytes, and take units in a file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WorkerSettings {
    /// The name that blocks are placed by. By default the host's name and the port.
    pub id: Option<String>,
    /// The compute threads. By default one for each core.
    pub threads: Option<NonZeroUsize>,
    /// The memory that sessions may reserve, as far as blocks leave it. By default half of the
    /// process's.
    #[serde(deserialize_with = "size::deserialize")]
    pub session_memory: Option<u64>,
    /// The most derived data to keep. By default what blocks and sessions leave free.
    #[serde(deserialize_with = "size::deserialize")]
    pub kept_memory: Option<u64>,
    /// How long a worker that no coordinator has placed counts as not ready.
    #[serde(with = "humantime_serde")]
    pub lease_wait: Duration,
}

impl Default for WorkerSettings {
    fn default() -> Self {
        Self {
            id: None,
            threads: None,
            session_memory: None,
            kept_memory: None,
            lease_wait: Duration::from_secs(3),
        }
    }
}
