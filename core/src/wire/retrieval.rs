//! What a client and a coordinator say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Hash, RandomId, SchemeSpec, Shape,
    data::Hint,
    plan::{Capacity, Parts},
    scheme::Query,
};

/// The public facts that a client plans from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Info {
    /// The id of the store, which tells two operators apart.
    pub store: RandomId,
    /// The snapshots that take new retrievals, newest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The cluster's size and limits.
    pub capacity: Capacity,
}

/// One served snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// The hash of `manifest`.
    pub id: Hash,
    /// The manifest as it is stored.
    pub manifest: Bytes,
    /// The hints stored beside it.
    pub hints: Vec<Hint>,
}

/// What a retrieval will do. It opens a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// The snapshot to read.
    pub snapshot: Hash,
    /// The scheme to run.
    pub scheme: SchemeSpec,
    /// The shape to run it in.
    pub shape: Shape,
}

/// An open session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    /// Its id, which is all that a request needs to use it.
    pub session: RandomId,
    /// How its queries and its answer are cut.
    pub parts: Parts,
}

/// Consecutive columns of one round's query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryPart {
    /// The query's head in a round's first part, and empty in the others.
    #[serde(default)]
    pub head: Bytes,
    /// The `Q_j`.
    pub columns: Bytes,
}

impl QueryPart {
    /// The bytes of the head and the columns.
    pub fn bytes(&self) -> u64 {
        (self.head.len() + self.columns.len()) as u64
    }
}

impl From<Query> for QueryPart {
    fn from(query: Query) -> Self {
        Self {
            head: query.head.into(),
            columns: query.columns.into(),
        }
    }
}

/// Consecutive rows of the answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnswerPart {
    /// The rows.
    pub rows: Bytes,
}

/// The part that was asked for is not ready yet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pending {
    /// The share of the session's work that is done, from 0 to 1.
    pub progress: f64,
}

/// A whole retrieval in one request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retrieve {
    /// The snapshot to read.
    pub snapshot: Hash,
    /// The scheme to run.
    pub scheme: SchemeSpec,
    /// The shape to run it in.
    pub shape: Shape,
    /// Each round's whole query.
    pub rounds: Vec<QueryPart>,
}

/// What `cbpir get --save-query` writes: all that one operator sees of a retrieval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedQuery {
    /// The scheme.
    pub scheme: SchemeSpec,
    /// The shape.
    pub shape: Shape,
    /// Each round's whole query.
    pub rounds: Vec<QueryPart>,
    /// The public seed of the hint that the query was made for.
    #[serde(default, with = "serde_bytes")]
    pub hint_seed: Option<[u8; 32]>,
}
