//! What a coordinator and a worker say to each other.
//!
//! A *share* is one worker's part of a session: some blocks, and the state folded from them.

use std::{net::IpAddr, ops::Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Open, QueryPart};
use crate::{Hash, RandomId, plan::Parts};

/// What one coordinator wants of a worker. Sent every second, it is the health probe too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// The blocks to keep warm. Empty until the coordinator has placed this worker.
    pub snapshots: Vec<LeasedBlocks>,
    /// The shares that the coordinator still needs.
    pub shares: Vec<RandomId>,
}

/// Some blocks of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeasedBlocks {
    /// The snapshot.
    pub snapshot: Hash,
    /// The blocks' numbers, ascending.
    pub blocks: Vec<u32>,
    /// Whether the worker needs them to count as ready. An update that is loading does not.
    pub required: bool,
}

/// A worker's reply to a lease.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The name that placement hashes on. It survives a restart.
    pub id: String,
    /// Drawn anew at each start.
    pub process: RandomId,
    /// The instruction set of its kernels.
    pub kernel: String,
    /// Its compute threads.
    pub threads: u32,
    /// Whether it is stopping.
    pub draining: bool,
    /// The bytes that it may use in all.
    pub memory_bytes: u64,
    /// The bytes that it may reserve for shares.
    pub budget_bytes: u64,
    /// The bytes that it has reserved for shares.
    pub reserved_bytes: u64,
    /// The bytes of the blocks that it maps.
    pub mapped_bytes: u64,
    /// The bytes of derived data that it keeps.
    pub kept_bytes: u64,
    /// What it has of each snapshot.
    pub holdings: Vec<Holding>,
}

/// What a worker has of one snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// The snapshot.
    pub snapshot: Hash,
    /// The blocks that are verified and mapped, ascending.
    pub warm: Vec<u32>,
    /// The blocks that it failed to load lately.
    pub declined: Vec<Declined>,
}

/// A block that a worker cannot load.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declined {
    /// The block's number.
    pub block: u32,
    /// Why.
    pub reason: String,
}

/// Opens a share and reserves its memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenShare {
    /// The session's retrieval.
    pub retrieval: Open,
    /// How the session is cut.
    pub parts: Parts,
    /// The blocks to sum, ascending.
    pub blocks: Vec<u32>,
    /// The address that the share's memory counts against.
    pub client: IpAddr,
    /// The share replaces a lost one of an admitted session, so it may overdraw the budget.
    pub replay: bool,
}

/// The next columns of a round's query. In the last round they are the share's own alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareQuery {
    /// The round, from 0.
    pub round: usize,
    /// The columns, with the head if they are the round's first.
    pub part: QueryPart,
}

/// Folds some of a share's blocks in a round before the last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fold {
    /// The round, from 0.
    pub round: usize,
    /// Positions in the share's list of blocks.
    pub positions: Range<usize>,
}

/// The rows of one part of the last round's sum, over some of the blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    /// The blocks that the sum covers.
    pub blocks: Vec<u32>,
    /// The rows.
    #[serde(deserialize_with = "crate::msgpack::matrix")]
    pub sum: Bytes,
}
