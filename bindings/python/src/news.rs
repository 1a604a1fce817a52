//! What a call tells Python. It is plain data, of which Python makes its classes and exceptions.

use cbpir_client::{Error, LocateError, ProblemKind, Progress, Retrieval};
use cbpir_core::text::printable;
use pyo3::prelude::*;

/// Any number of [`News::Step`]s, and then one of the others.
#[derive(IntoPyObject)]
pub(crate) enum News {
    Step(Step),
    Failure(Failure),
    Value(Option<Vec<u8>>),
    Values(Vec<Option<Vec<u8>>>),
    Keys(Option<Vec<String>>),
    Found(Found),
    Outcomes(Vec<News>),
}

impl News {
    /// Python's `None`.
    pub(crate) const NOTHING: Self = Self::Value(None);
}

/// How far a stage has come.
#[pyclass(frozen, get_all, module = "cbpir._native")]
pub(crate) struct Step {
    stage: String,
    done: u64,
    total: u64,
}

impl From<Progress> for News {
    fn from(progress: Progress) -> Self {
        Self::Step(Step {
            stage: format!("{:?}", progress.stage).to_lowercase(),
            done: progress.done,
            total: progress.total,
        })
    }
}

/// A finished lookup, with its statistics as JSON.
#[pyclass(frozen, get_all, module = "cbpir._native")]
pub(crate) struct Found {
    value: Option<Vec<u8>>,
    stats: String,
}

impl From<Retrieval> for News {
    fn from(retrieval: Retrieval) -> Self {
        Self::Found(Found {
            value: retrieval.value,
            stats: serde_json::json!(retrieval.stats).to_string(),
        })
    }
}

/// An error, with the name of its class in `cbpir.errors`.
#[pyclass(frozen, get_all, module = "cbpir._native")]
pub(crate) struct Failure {
    class_name: &'static str,
    message: String,
    /// The status and the kind of a server's refusal.
    refusal: Option<(u16, String)>,
}

impl From<Error> for News {
    fn from(error: Error) -> Self {
        let refusal = match &error {
            Error::Server { problem, .. } => {
                let kind = serde_json::json!(problem.kind);
                Some((problem.status, kind.as_str().unwrap_or_default().into()))
            }
            _ => None,
        };
        Self::Failure(Failure {
            class_name: class_name(&error),
            message: printable(&error),
            refusal,
        })
    }
}

fn class_name(error: &Error) -> &'static str {
    match error {
        Error::Target(LocateError::OutOfRange { .. }) => "OutOfRangeError",
        Error::Plan(_) => "PlanError",
        _ if error.is_usage() => "UsageError",
        _ if error.is_timeout() => "TimedOutError",
        Error::Network { .. } => "NetworkError",
        Error::Server { problem, .. } => match problem.kind {
            ProblemKind::Unauthorized => "UnauthorizedError",
            ProblemKind::Busy | ProblemKind::Overloaded => "BusyError",
            ProblemKind::OverQuota => "OverQuotaError",
            _ => "ServerError",
        },
        Error::Protocol(_) => "ProtocolError",
        Error::WrongAnswer(_) => "WrongAnswerError",
        Error::Untrusted(_) => "UntrustedError",
        Error::Cache(_) => "CacheError",
        Error::Runtime(_) => "InternalError",
        _ => "Error",
    }
}
