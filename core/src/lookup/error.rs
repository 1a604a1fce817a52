//! Why a lookup fails.

use crate::{
    format::LocateError,
    plan::PlanError,
    wire::{Problem, ProblemKind},
};

/// The cause of an [`Error::Network`] that is a timeout.
const TIMED_OUT: &str = "it did not answer in time";

/// Why a lookup fails. An absent key is not an error.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A URL, a token or a certificate that the caller gave cannot be used.
    #[error("{0}")]
    Config(String),
    /// The mode would not be as private as its name says, or cannot run as asked.
    #[error("{0}")]
    Refused(String),
    /// The database has no such index, or is not asked in this way.
    #[error(transparent)]
    Target(#[from] LocateError),
    /// The snapshot, the cluster or the client's own limit does not allow the scheme or the shape.
    #[error(transparent)]
    Plan(#[from] PlanError),
    /// The server cannot be reached, or the connection kept failing. [`Error::is_timeout`] tells
    /// a slow server from the rest.
    #[error("cannot reach {url}: {cause}; check the URL and that the server is running")]
    Network {
        /// The server.
        url: String,
        /// The last fault.
        cause: String,
    },
    /// The server refused the request.
    #[error("{url} answered {}: {}", .problem.status, .problem.detail)]
    Server {
        /// The server.
        url: String,
        /// Its reason.
        problem: Problem,
    },
    /// The server sent something that the protocol does not allow.
    #[error("the server's reply makes no sense: {0}")]
    Protocol(String),
    /// The answer did not decode to a slot with the right checksum and proof. The client never asks again
    /// for this reason, since that could show which slot it wanted.
    #[error("the answer is wrong: {0}")]
    WrongAnswer(String),
    /// The snapshot is not one that the trusted key has signed for this database, or it is expired or
    /// older than one that was seen.
    #[error("the server's snapshot cannot be trusted: {0}")]
    Untrusted(String),
    /// The cache cannot be used.
    #[error("cannot use the cache: {0}")]
    Cache(String),
    /// A thread or a runtime failed, or the blocking client was called inside a tokio runtime.
    #[error("{0}")]
    Runtime(String),
}

impl Error {
    pub(super) fn protocol(cause: impl ToString) -> Self {
        Self::Protocol(cause.to_string())
    }

    pub(super) fn wrong_answer(cause: impl ToString) -> Self {
        Self::WrongAnswer(cause.to_string())
    }

    pub(super) fn timeout(url: String) -> Self {
        let cause = TIMED_OUT.into();
        Self::Network { url, cause }
    }

    /// Whether this is an [`Error::Network`] whose last try ran out of time.
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Network { cause, .. } if cause == TIMED_OUT)
    }

    /// The kind of the server's refusal, if that is what this is.
    pub fn problem(&self) -> Option<ProblemKind> {
        match self {
            Self::Server { problem, .. } => Some(problem.kind),
            _ => None,
        }
    }

    /// Whether the caller asked for something that cannot work, so that trying again is futile.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::Config(_) | Self::Refused(_) | Self::Target(_) | Self::Plan(_)
        ) || self.problem() == Some(ProblemKind::UnknownDatabase)
    }
}
