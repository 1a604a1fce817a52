//! What a client and a coordinator say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    DatabaseName, Hash, RandomId, SchemeSpec, Shape,
    format::LooseHint,
    keys::{SealId, Signature},
    plan::{Capacity, Parts},
    schemes::{Query, Seed},
};

/// The public facts that a client plans from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Info {
    /// The id of the store, which tells two operators apart.
    pub store: RandomId,
    /// Which of the store's databases this is about.
    #[serde(default, skip_serializing_if = "DatabaseName::is_unnamed")]
    pub database: DatabaseName,
    /// The snapshot that is served, and then the one before it while that takes retrievals.
    pub snapshots: Vec<SnapshotInfo>,
    /// The cluster's size and limits.
    pub capacity: Capacity,
    /// The keys that one client may have evaluated in an hour, if the database is sealed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sealed_keys_per_hour: Option<u64>,
}

/// The `ETag` of an encoded [`Info`]. Both sides compute it, so a host need read no header.
pub fn entity_tag(info: &[u8]) -> String {
    format!("\"{}\"", Hash::of(info))
}

/// One served snapshot.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// The hash of `manifest`.
    pub id: Hash,
    /// Its place in the store's order of publishing.
    pub number: u64,
    /// The manifest as it is stored.
    pub manifest: Bytes,
    /// The hints that are stored beside it.
    pub hints: Vec<LooseHint>,
    /// Its publisher's signature, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
}

/// Asks for the evaluation of some keys of a sealed database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evaluate {
    /// The seal that the manifest names.
    pub seal: SealId,
    /// One element of the group for each key.
    pub blinded: Bytes,
}

impl Evaluate {
    /// The most keys in one request.
    pub const MOST_KEYS: u64 = 4096;
}

/// The reply to [`Evaluate`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evaluation {
    /// One element for each that was sent.
    pub evaluated: Bytes,
    /// That all were evaluated under the seal.
    pub proof: Bytes,
}

/// What a retrieval will do. It opens a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    /// The id of the table to read. A snapshot in format 1 is a table, and may be named as one.
    #[serde(alias = "snapshot")]
    pub table: Hash,
    /// The scheme to run.
    pub scheme: SchemeSpec,
    /// The shape to run it in.
    pub shape: Shape,
    /// The hash of the download of the preparation that the queries are made for, if there is one.
    pub preparation: Option<Hash>,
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
    #[serde(deserialize_with = "crate::msgpack::matrix")]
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

/// A whole retrieval in one request: the fields of an [`Open`], and the queries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retrieve {
    #[serde(alias = "snapshot")]
    table: Hash,
    scheme: SchemeSpec,
    shape: Shape,
    preparation: Option<Hash>,
    rounds: Vec<QueryPart>,
}

impl Retrieve {
    /// The retrieval that `open` describes, with the whole query of each of its `rounds`.
    pub fn join(open: Open, rounds: Vec<QueryPart>) -> Self {
        let Open {
            table,
            scheme,
            shape,
            preparation,
        } = open;
        Self {
            table,
            scheme,
            shape,
            preparation,
            rounds,
        }
    }

    /// The reverse of [`Retrieve::join`].
    pub fn split(self) -> (Open, Vec<QueryPart>) {
        let Self {
            table,
            scheme,
            shape,
            preparation,
            rounds,
        } = self;
        (
            Open {
                table,
                scheme,
                shape,
                preparation,
            },
            rounds,
        )
    }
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
    /// The public seed of the preparation that the query was made for.
    #[serde(with = "serde_bytes")]
    pub seed: Option<Seed>,
}
