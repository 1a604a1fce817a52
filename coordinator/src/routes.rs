//! The coordinator's HTTP routes.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::{FromRequestParts, State},
    http::{HeaderMap, StatusCode, header, request::Parts},
    middleware::from_fn_with_state,
    response::{IntoResponse, Response},
    routing::{delete, get, post, put},
};
use cbpir_core::{
    DatabaseName, Hash, RandomId,
    wire::{ENVELOPE_BYTES, ProblemKind},
};
use cbpir_service::{
    ApiError, BodyReader, Guard, Message, PathParams, Payer, ServerSettings, StartError,
    client_limit, require_token,
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{Coordinator, caller::Caller, cors, session::Polled};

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
            is_public: true,
            payer: None,
        }
    }

    /// Reads a body that no session has reserved memory for.
    async fn read_unreserved<T: DeserializeOwned>(
        &self,
        caller: &Caller,
        body: Body,
    ) -> Result<T, ApiError> {
        let Coordinator {
            sessions, limits, ..
        } = &*self.coordinator;
        let (client, budget) = (caller.client, sessions.budget());
        let _claim = sessions.claim_body(client)?;
        let reader = BodyReader {
            payer: Some(Payer { client, budget }),
            ..self.reader(limits.body_size.min(client_limit(budget.limit())))
        };
        reader.read(body).await
    }
}

pub(crate) fn router(
    coordinator: Arc<Coordinator>,
    settings: &ServerSettings,
) -> Result<Router, StartError> {
    let file = coordinator.settings.client_tokens_file.as_deref();
    let client = from_fn_with_state(Guard::clients(file)?, require_token);
    let operator = from_fn_with_state(Guard::cluster(settings), require_token);
    let public = Router::new()
        .route("/v1/info", get(info))
        .route("/v1/blobs/{hash}", get(blob))
        .route("/v1/evaluate", post(evaluate))
        .route("/v1/retrieve", post(retrieve))
        .route("/v1/sessions", post(open))
        .route("/v1/sessions/{session}", delete(close))
        .route(
            "/v1/sessions/{session}/rounds/{round}/parts/{part}",
            put(upload),
        )
        .route("/v1/sessions/{session}/answer/{part}", get(answer))
        .route_layer(client);
    let public = public.clone().nest("/db/{database}", public);
    Ok(cors::allow(&coordinator.settings.allow_origins, public)
        .route("/v1/status", get(status).route_layer(operator))
        .with_state(App {
            coordinator,
            body_timeout: settings.timeouts.body,
        }))
}

impl FromRequestParts<App> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, ApiError> {
        #[derive(Deserialize)]
        struct DatabasePath {
            database: Option<String>,
        }
        let PathParams(DatabasePath { database }) =
            PathParams::from_request_parts(parts, app).await?;
        let database = database.map_or(Ok(DatabaseName::UNNAMED), |name| name.parse());
        let database =
            database.map_err(|cause| ApiError::new(ProblemKind::UnknownDatabase, cause))?;
        Self::of(
            parts,
            database,
            app.coordinator.settings.client_header.as_deref(),
        )
    }
}

// A path may name a database too, so its parts are taken by name.

#[derive(Deserialize)]
struct BlobPath {
    hash: Hash,
}

#[derive(Deserialize)]
struct SessionPath {
    session: RandomId,
}

#[derive(Deserialize)]
struct QueryPath {
    session: RandomId,
    round: usize,
    part: u64,
}

#[derive(Deserialize)]
struct AnswerPath {
    session: RandomId,
    part: u64,
}

async fn info(
    State(app): State<App>,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let known = headers.get(header::IF_NONE_MATCH);
    app.coordinator.send_info(caller.database, known).await
}

async fn status(State(app): State<App>) -> Message {
    Message::of(&app.coordinator.status())
}

async fn blob(
    State(app): State<App>,
    PathParams(BlobPath { hash }): PathParams<BlobPath>,
    caller: Caller,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    app.coordinator
        .download(&caller, hash, headers.get(header::RANGE))
}

async fn evaluate(State(app): State<App>, caller: Caller, body: Body) -> Result<Message, ApiError> {
    let message = app.read_unreserved(&caller, body).await?;
    app.coordinator.evaluate(&caller, message).await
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
    PathParams(QueryPath {
        session,
        round,
        part,
    }): PathParams<QueryPath>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let read = |limit| app.reader(limit).read(body);
    app.coordinator.upload(session, round, part, read).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn answer(
    State(app): State<App>,
    PathParams(AnswerPath { session, part }): PathParams<AnswerPath>,
) -> Result<Response, ApiError> {
    Ok(match app.coordinator.answer(session, part).await? {
        Polled::Ready(rows) => rows.into_response(),
        Polled::Pending(pending) => (StatusCode::ACCEPTED, Message::of(&pending)).into_response(),
    })
}

async fn close(State(app): State<App>, PathParams(path): PathParams<SessionPath>) -> StatusCode {
    app.coordinator.sessions.close(path.session);
    StatusCode::NO_CONTENT
}
