//! The coordinator's HTTP routes.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{FromRequestParts, Request, State},
    http::{HeaderMap, StatusCode, header, request::Parts},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{delete, get, post, put},
};
use cbpir_core::{
    Hash, RandomId,
    wire::{AFFINITY_HEADER, ENVELOPE_BYTES, ProblemKind, Retrieve},
};
use cbpir_service::{
    ApiError, BodyReader, Message, PathParams, Peer, RequestId, ServerSettings, StartError, Token,
    require_token,
};

use crate::{Coordinator, retrieval::Caller};

/// How long a request for a part that is not ready waits before it is answered 202.
const POLL: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct App {
    coordinator: Arc<Coordinator>,
    body_timeout: Duration,
}

impl App {
    fn reader(&self, limit: u64) -> BodyReader<'_> {
        BodyReader {
            limit,
            timeout: self.body_timeout,
            budget: None,
        }
    }

    /// Reads a body that no session has reserved memory for.
    async fn read_unreserved(&self, caller: &Caller, body: Body) -> Result<Retrieve, ApiError> {
        let (sessions, limit) = (
            &self.coordinator.sessions,
            self.coordinator.limits.body_size.0,
        );
        let _claim = sessions.claim_body(
            caller.client,
            body.size_hint().upper().unwrap_or(limit).min(limit),
        )?;
        BodyReader {
            budget: Some(sessions.budget()),
            ..self.reader(limit)
        }
        .read(body)
        .await
    }
}

pub(crate) fn router(
    coordinator: Arc<Coordinator>,
    settings: &ServerSettings,
) -> Result<Router, StartError> {
    let file = coordinator.settings.client_tokens_file.as_deref();
    let client_tokens = file.map(Token::read_all).transpose()?.unwrap_or_default();
    let operator = from_fn_with_state(settings.cluster_token.clone(), require_token);
    Ok(Router::new()
        .route("/v1/info", get(info))
        .route("/v1/blobs/{hash}", get(blob))
        .route("/v1/retrieve", post(retrieve))
        .route("/v1/sessions", post(open))
        .route("/v1/sessions/{session}", delete(close))
        .route(
            "/v1/sessions/{session}/rounds/{round}/parts/{part}",
            put(upload),
        )
        .route("/v1/sessions/{session}/answer/{part}", get(answer))
        .route_layer(from_fn_with_state(
            client_tokens.into(),
            require_client_token,
        ))
        .route("/v1/status", get(status).route_layer(operator))
        .with_state(App {
            coordinator,
            body_timeout: settings.timeouts.body,
        }))
}

async fn require_client_token(
    State(tokens): State<Arc<[Token]>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !tokens.is_empty() && Token::find(&tokens, request.headers()).is_none() {
        let detail = "this server needs a client token; pass --token or set CBPIR_TOKEN";
        return Err(ApiError::new(ProblemKind::Unauthorized, detail));
    }
    Ok(next.run(request).await)
}

impl FromRequestParts<App> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, ApiError> {
        let known = parts
            .extensions
            .get::<Peer>()
            .zip(parts.extensions.get::<RequestId>());
        let (peer, request_id) = known.ok_or_else(|| ApiError::internal("the peer is unknown"))?;
        // A proxy appends the address that it saw; what comes before is the client's own claim.
        let forwarded = app
            .coordinator
            .settings
            .client_header
            .as_deref()
            .and_then(|name| {
                let line = parts
                    .headers
                    .get_all(name)
                    .iter()
                    .next_back()?
                    .to_str()
                    .ok()?;
                line.rsplit(',').next()?.trim().parse::<IpAddr>().ok()
            });
        Ok(Self {
            client: match forwarded.unwrap_or(peer.0).to_canonical() {
                // One IPv6 host may use any address of its /64.
                IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
                address => address,
            },
            affinity: parts
                .headers
                .get(AFFINITY_HEADER)
                .map(|value| value.as_bytes().to_vec()),
            request_id: request_id.clone(),
        })
    }
}

async fn info(State(app): State<App>) -> Result<Message, ApiError> {
    Ok(Message::of(&app.coordinator.info().await?))
}

async fn status(State(app): State<App>) -> Message {
    Message::of(&app.coordinator.status())
}

async fn blob(
    State(app): State<App>,
    PathParams(hash): PathParams<Hash>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    app.coordinator.download(hash, headers.get(header::RANGE))
}

async fn retrieve(State(app): State<App>, caller: Caller, body: Body) -> Result<Message, ApiError> {
    let message = app.read_unreserved(&caller, body).await?;
    app.coordinator.retrieve(caller, message).await
}

async fn open(State(app): State<App>, caller: Caller, body: Body) -> Result<Response, ApiError> {
    let opened = app
        .coordinator
        .open(caller, app.reader(ENVELOPE_BYTES).read(body).await?)
        .await?;
    Ok((StatusCode::CREATED, Message::of(&opened)).into_response())
}

async fn upload(
    State(app): State<App>,
    PathParams((id, round, part)): PathParams<(RandomId, usize, u64)>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let session = app.coordinator.sessions.get(id)?;
    let [head, columns] = session.query_part_size(round, part)?;
    let _turn = session.uploads.acquire().await;
    let query = app
        .reader(head + columns + ENVELOPE_BYTES)
        .read(body)
        .await?;
    session.accept(round, part, query).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn answer(
    State(app): State<App>,
    PathParams((id, part)): PathParams<(RandomId, u64)>,
) -> Result<Response, ApiError> {
    // Waiting counts as progress only when it ends, so it must end before the session would.
    let patience = POLL.min(app.coordinator.limits.session_idle / 4);
    let session = app.coordinator.sessions.get(id)?;
    Ok(match session.poll_answer(part, patience).await? {
        Ok(rows) => rows.holding(session).into_response(),
        Err(pending) => (StatusCode::ACCEPTED, Message::of(&pending)).into_response(),
    })
}

async fn close(State(app): State<App>, PathParams(id): PathParams<RandomId>) -> StatusCode {
    app.coordinator.sessions.close(id);
    StatusCode::NO_CONTENT
}
