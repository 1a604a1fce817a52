//! Errors on the wire, as RFC 9457 problem details.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a request failed. The names are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ProblemKind {
    /// The body is not the expected message, or a matrix in it has the wrong size or values.
    Malformed,
    /// The scheme, its parameters or the shape cannot run here.
    Unsupported,
    /// The token is missing or wrong.
    Unauthorized,
    /// No such route, part or download.
    NotFound,
    /// The route does not take this method.
    MethodNotAllowed,
    /// The store has no database of this name, or it was dropped.
    UnknownDatabase,
    /// No snapshot that this coordinator knows has such a table.
    UnknownSnapshot,
    /// The session never existed here, or is closed or expired.
    UnknownSession,
    /// The headers or the body took too long.
    Timeout,
    /// A part was sent before with other bytes.
    Conflict,
    /// The snapshots that had this table are no longer served.
    SnapshotGone,
    /// The request or the retrieval exceeds a limit, and always will.
    TooLarge,
    /// The range lies outside the download.
    BadRange,
    /// Sessions or memory are used up for now.
    Busy,
    /// The client has looked up as many keys of sealed databases as it may this hour.
    OverQuota,
    /// The server has a fault.
    Internal,
    /// Too much work is queued, or the server is starting or stopping.
    Overloaded,
    /// A block is on no live worker.
    BlocksUnavailable,
    /// A kind from a later version.
    #[serde(other)]
    Other,
}

impl ProblemKind {
    /// The HTTP status that goes with it.
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed | Self::Unsupported => 400,
            Self::Unauthorized => 401,
            Self::NotFound
            | Self::UnknownDatabase
            | Self::UnknownSnapshot
            | Self::UnknownSession => 404,
            Self::MethodNotAllowed => 405,
            Self::Timeout => 408,
            Self::Conflict => 409,
            Self::SnapshotGone => 410,
            Self::TooLarge => 413,
            Self::BadRange => 416,
            Self::Busy | Self::OverQuota => 429,
            Self::Internal | Self::Other => 500,
            Self::Overloaded | Self::BlocksUnavailable => 503,
        }
    }
}

/// The body of an error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    /// What a program should act on.
    #[serde(rename = "type")]
    pub kind: ProblemKind,
    /// The HTTP status.
    pub status: u16,
    /// The cause, for a person.
    pub detail: String,
}

impl Problem {
    /// A problem of this `kind`.
    pub fn new(kind: ProblemKind, detail: impl fmt::Display) -> Self {
        Self {
            kind,
            status: kind.status(),
            detail: detail.to_string(),
        }
    }
}
