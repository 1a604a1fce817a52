//! Why a server cannot start, and how a request's error becomes a response.

use std::{fmt, io, path::PathBuf};

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use cbpir_core::{
    plan::PlanError,
    schemes::SchemeError,
    wire::{PROBLEM_JSON, Problem, ProblemKind},
};

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The address is malformed, taken or not this machine's.
    #[error("cannot listen on {address}: {cause}; give another HOST:PORT with --listen")]
    Listen {
        /// The address as given.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The server would be open to a network with nothing to guard it.
    #[error(
        "listening on {0} needs a cluster token; set CBPIR_CLUSTER_TOKEN or \
         CBPIR_CLUSTER_TOKEN_FILE to one secret on the coordinator and every worker"
    )]
    NoToken(String),
    /// A certificate, key or token file cannot be used.
    #[error("cannot use {path:?}: {cause}")]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A setting makes no sense.
    #[error("{0}")]
    Setting(String),
}

impl StartError {
    /// Turns a cause into a [`StartError::File`] for `path`.
    pub fn file<E: fmt::Display>(path: impl Into<PathBuf>) -> impl FnOnce(E) -> Self {
        |cause| Self::File {
            path: path.into(),
            cause: cause.to_string(),
        }
    }
}

/// A [`Problem`] that a handler can return.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct ApiError(pub Problem);

impl ApiError {
    /// An error of this `kind`.
    pub fn new(kind: ProblemKind, detail: impl fmt::Display) -> Self {
        Self(Problem::new(kind, detail))
    }

    /// The request is not what the route takes.
    pub fn malformed(detail: impl fmt::Display) -> Self {
        Self::new(ProblemKind::Malformed, detail)
    }

    /// The route exists, with other methods.
    pub fn wrong_method() -> Self {
        Self::new(
            ProblemKind::MethodNotAllowed,
            "this route takes another method",
        )
    }

    /// The fault is the server's.
    pub fn internal(detail: impl fmt::Display) -> Self {
        Self::new(ProblemKind::Internal, detail)
    }
}

impl From<PlanError> for ApiError {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::Limit { .. } => Self::new(ProblemKind::TooLarge, error),
            _ => Self::new(ProblemKind::Unsupported, error),
        }
    }
}

impl From<SchemeError> for ApiError {
    fn from(error: SchemeError) -> Self {
        Self::malformed(error)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        let mut response = (status, Json(&self.0)).into_response();
        let mut set = |name, value| {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        };
        set(header::CONTENT_TYPE, PROBLEM_JSON);
        match status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                set(header::RETRY_AFTER, "1");
            }
            StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
            _ => {}
        }
        response.extensions_mut().insert(self.0);
        response
    }
}
