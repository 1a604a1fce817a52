//! What a coordinator tells its operator.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{DatabaseName, Hash, Layout, RandomId};

/// The state of a cluster as one coordinator sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The id of the store.
    pub store: RandomId,
    /// Whether it takes retrievals now.
    pub ready: bool,
    /// The open sessions.
    pub sessions: u64,
    /// The bytes reserved for them on the coordinator.
    pub reserved_bytes: u64,
    /// The snapshots that it keeps on workers, by database and then newest first.
    pub snapshots: Vec<SnapshotStatus>,
    /// Every worker address that it knows.
    pub workers: Vec<WorkerStatus>,
    /// How long it last took to check every worker's sums for all that it serves.
    #[serde(default)]
    pub check_round_seconds: Option<f64>,
    /// What needs the operator's attention.
    pub warnings: Vec<String>,
}

/// Where a snapshot is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Workers are loading it.
    Loading,
    /// New clients are sent to it.
    Serving,
    /// A newer one has taken over.
    Retiring,
    /// A phase from a later version.
    #[serde(other)]
    Other,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Loading => "loading",
            Self::Serving => "serving",
            Self::Retiring => "retiring",
            Self::Other => "other",
        })
    }
}

/// One snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    /// The database that it belongs to.
    #[serde(default)]
    pub database: DatabaseName,
    /// Its name.
    pub id: Hash,
    /// Its number among those published in that database.
    pub number: u64,
    /// Where it is in its life.
    pub phase: Phase,
    /// The sizes of its base table.
    pub layout: Layout,
    /// The bytes of its table of changes, if it has one.
    #[serde(default)]
    pub changes_bytes: u64,
    /// The time since it was published.
    #[serde(default)]
    pub age_seconds: u64,
    /// The blocks of all its tables, prepared ones included.
    pub blocks: u32,
    /// Those that are warm on a live worker.
    pub warm_blocks: u32,
    /// Those that are warm on fewer trusted workers than they should be.
    #[serde(default)]
    pub short_blocks: u32,
}

/// Whether a worker takes work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// It has loaded or declined every block that is placed on it.
    Ready,
    /// It has blocks still to load.
    Loading,
    /// It is stopping.
    Draining,
    /// It has given a wrong sum, and gets no clients' queries until it is right again.
    Distrusted,
    /// It does not answer.
    #[default]
    Down,
    /// A state from a later version.
    #[serde(other)]
    Other,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ready => "ready",
            Self::Loading => "loading",
            Self::Draining => "draining",
            Self::Distrusted => "distrusted",
            Self::Down => "down",
            Self::Other => "other",
        })
    }
}

/// One worker.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WorkerStatus {
    /// Where it is reached.
    pub address: String,
    /// Its id, or nothing if it has never answered.
    pub id: String,
    /// Whether it takes work.
    pub health: Health,
    /// The instruction set of its kernels.
    pub kernel: String,
    /// Its compute threads.
    pub threads: u32,
    /// The blocks that it has warm, numbered through the snapshots that are served or else loading.
    pub blocks: Vec<u32>,
    /// The bytes of all blocks that it has in memory.
    // Released versions of `cbpir status` fail on a status that lacks this key.
    #[serde(rename = "mapped_bytes")]
    pub loaded_bytes: u64,
    /// The bytes of derived data that it keeps.
    pub kept_bytes: u64,
    /// The bytes that it has reserved for sessions.
    pub reserved_bytes: u64,
}
