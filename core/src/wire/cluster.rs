//! What a coordinator and a worker say to each other.
//!
//! A *share* is one worker's part of a session: some blocks, and the state folded from them.
//! A worker knows a block by its hash alone, so tables that have a block in common share it.

use std::{net::IpAddr, ops::Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::QueryPart;
use crate::{Hash, Kernels, Layout, RandomId, SchemeSpec, Shape, format::Blob, plan::Parts};

/// What one coordinator wants of a worker. Sent every second, it is the health probe too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// The blocks to keep warm, or nothing until the coordinator has placed this worker.
    pub blocks: Option<Vec<LeasedBlock>>,
    /// The shares that the coordinator still needs.
    pub shares: Vec<RandomId>,
    /// Asks the worker to load all its blocks afresh, once for each such id.
    #[serde(default)]
    pub reload: Option<RandomId>,
}

/// A block that a coordinator wants warm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeasedBlock {
    /// Its bytes in the store.
    pub blob: Blob,
    /// Whether the worker needs it to count as ready. An update that is loading does not.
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
    pub kernel: Kernels,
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
    /// The bytes of the blocks that it has in memory.
    pub loaded_bytes: u64,
    /// The bytes of derived data that it keeps.
    pub kept_bytes: u64,
    /// The blocks that are verified and in memory, ascending.
    pub warm: Vec<Hash>,
    /// The blocks that it failed to load lately, ascending.
    pub declined: Vec<Declined>,
}

impl Report {
    /// Whether the worker has this `block` verified and in memory.
    pub fn has_warm(&self, block: Hash) -> bool {
        self.warm.binary_search(&block).is_ok()
    }

    /// Whether the worker has failed to load this `block` lately.
    pub fn has_declined(&self, block: Hash) -> bool {
        self.declined
            .binary_search_by_key(&block, |declined| declined.block)
            .is_ok()
    }
}

/// A block that a worker cannot load.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declined {
    /// The block.
    pub block: Hash,
    /// Why.
    pub reason: String,
}

/// Opens a share and reserves its memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenShare {
    /// The sizes of the table.
    pub layout: Layout,
    /// The scheme to run.
    pub scheme: SchemeSpec,
    /// The shape to run it in.
    pub shape: Shape,
    /// How the session is cut.
    pub parts: Parts,
    /// The blocks to sum, by ascending number.
    pub blocks: Vec<NumberedBlock>,
    /// The address that the share's memory counts against.
    pub client: IpAddr,
    /// The share replaces a lost one of an admitted session, so it may overdraw the budget.
    pub replay: bool,
}

/// A block, and its place in a retrieval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NumberedBlock {
    /// The table's own blocks count from 0, and prepared ones follow them.
    pub number: u32,
    /// The name that it was leased under.
    pub hash: Hash,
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
