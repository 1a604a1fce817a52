//! Gives each request an id, a log line and a count.

use std::{fmt, sync::Arc, time::Instant};

use axum::{
    extract::{MatchedPath, Request, State},
    http::{HeaderMap, HeaderValue, header},
    middleware::Next,
    response::Response,
};
use cbpir_core::{
    RandomId,
    wire::{Problem, ProblemKind, REQUEST_ID_HEADER},
};
use tracing::Instrument;

use crate::metrics::Metrics;

/// Names a request in the logs of every process that works on it.
#[derive(Clone, Debug)]
pub struct RequestId(Arc<str>);

impl RequestId {
    /// The caller's id if it is safe to log, or else a new one.
    fn from_headers(headers: &HeaderMap) -> Self {
        let is_plain = |id: &&str| {
            (1..=64).contains(&id.len())
                && id
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        let given = headers
            .get(REQUEST_ID_HEADER)
            .and_then(|id| id.to_str().ok())
            .filter(is_plain);
        given.map_or_else(|| RandomId::generate().into(), |id| Self(id.into()))
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<RandomId> for RequestId {
    fn from(id: RandomId) -> Self {
        Self(id.to_string().into())
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Logs the route's pattern and never the path, which holds a session's id.
pub(crate) async fn observe(
    State(metrics): State<Arc<Metrics>>,
    mut request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let id = RequestId::from_headers(request.headers());
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("unknown", MatchedPath::as_str);
    request.extensions_mut().insert(id.clone());
    let span = tracing::error_span!("request", request_id = %id, route);
    let mut response = next.run(request).instrument(span.clone()).await;

    let status = response.status().as_u16();
    metrics.record(route, status, started.elapsed());
    span.in_scope(|| match response.extensions().get::<Problem>() {
        Some(problem) if problem.kind == ProblemKind::Internal => {
            tracing::error!(status, detail = ?problem.detail, "failed");
        }
        // The detail may quote the request.
        Some(problem) if route != "/readyz" => {
            tracing::info!(status, kind = ?problem.kind, "refused");
        }
        _ => tracing::debug!(
            status,
            seconds = started.elapsed().as_secs_f64(),
            "answered"
        ),
    });
    let headers = response.headers_mut();
    headers
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    if let Ok(id) = HeaderValue::from_str(id.as_str()) {
        headers.insert(REQUEST_ID_HEADER, id);
    }
    response
}
