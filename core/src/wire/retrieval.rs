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
#[non_exhaustive]
pub struct Info {
    /// The id of the store, which tells two operators apart.
    pub store: RandomId,
    /// The snapshots that take new retrievals, newest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The cluster's size and limits.
    pub capacity: Capacity,
}

impl Info {
    /// What a coordinator of `store` offers.
    pub fn new(store: RandomId, snapshots: Vec<SnapshotInfo>, capacity: Capacity) -> Self {
        Self {
            store,
            snapshots,
            capacity,
        }
    }
}

/// One served snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// The hash of `manifest`.
    pub id: Hash,
    /// The manifest as it is stored.
    pub manifest: Bytes,
    /// The hints stored beside it.
    pub hints: Vec<Hint>,
}

impl SnapshotInfo {
    /// The snapshot `id`, with what is stored for it.
    pub fn new(id: Hash, manifest: Bytes, hints: Vec<Hint>) -> Self {
        Self {
            id,
            manifest,
            hints,
        }
    }
}

/// What a retrieval will do. It opens a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Open {
    /// The snapshot to read.
    pub snapshot: Hash,
    /// The scheme to run.
    pub scheme: SchemeSpec,
    /// The shape to run it in.
    pub shape: Shape,
}

impl Open {
    /// A retrieval from `snapshot`.
    pub fn new(snapshot: Hash, scheme: SchemeSpec, shape: Shape) -> Self {
        Self {
            snapshot,
            scheme,
            shape,
        }
    }
}

/// An open session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Opened {
    /// Its id, which is all that a request needs to use it.
    pub session: RandomId,
    /// How its queries and its answer are cut.
    pub parts: Parts,
}

impl Opened {
    /// The `session`, cut into these `parts`.
    pub fn new(session: RandomId, parts: Parts) -> Self {
        Self { session, parts }
    }
}

/// Consecutive columns of one round's query.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueryPart {
    /// The query's head in a round's first part, and empty in the others.
    #[serde(default)]
    pub head: Bytes,
    /// The `Q_j`.
    #[serde(deserialize_with = "crate::msgpack::matrix")]
    pub columns: Bytes,
}

impl QueryPart {
    /// These `columns`, with the `head` if they are a round's first.
    pub fn new(head: Bytes, columns: Bytes) -> Self {
        Self { head, columns }
    }

    /// The bytes of the head and the columns.
    pub fn bytes(&self) -> u64 {
        (self.head.len() + self.columns.len()) as u64
    }
}

#[doc(hidden)]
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
#[non_exhaustive]
pub struct AnswerPart {
    /// The rows.
    pub rows: Bytes,
}

impl AnswerPart {
    /// A part that holds these `rows`.
    pub fn new(rows: Bytes) -> Self {
        Self { rows }
    }
}

/// The part that was asked for is not ready yet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pending {
    /// The share of the session's work that is done, from 0 to 1.
    pub progress: f64,
}

impl Pending {
    /// The work has come this far.
    pub fn new(progress: f64) -> Self {
        Self { progress }
    }
}

/// A whole retrieval in one request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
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

impl Retrieve {
    /// The retrieval that `open` describes, with the query of each of its `rounds`.
    pub fn new(open: Open, rounds: Vec<QueryPart>) -> Self {
        Self {
            snapshot: open.snapshot,
            scheme: open.scheme,
            shape: open.shape,
            rounds,
        }
    }

    /// The reverse of [`Retrieve::new`].
    pub fn split(self) -> (Open, Vec<QueryPart>) {
        (
            Open::new(self.snapshot, self.scheme, self.shape),
            self.rounds,
        )
    }
}

/// What `cbpir get --save-query` writes: all that one operator sees of a retrieval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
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

impl SavedQuery {
    /// The query of each of the `rounds`, with no hint's seed.
    pub fn new(scheme: SchemeSpec, shape: Shape, rounds: Vec<QueryPart>) -> Self {
        Self {
            scheme,
            shape,
            rounds,
            hint_seed: None,
        }
    }
}
