//! The worker's HTTP routes. All of them need the cluster token.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::State,
    http::StatusCode,
    middleware::from_fn_with_state,
    routing::{get, post, put},
};
use cbpir_core::{RandomId, wire::ENVELOPE_BYTES};
use cbpir_service::{
    ApiError, BodyReader, Guard, Message, PathParams, ServerSettings, require_token,
};
use serde::de::DeserializeOwned;

use crate::Worker;

/// Room for a lease on every block of several tables.
const CONTROL_BYTES: u64 = 32 << 20;

#[derive(Clone)]
struct App {
    worker: Arc<Worker>,
    body_timeout: Duration,
}

impl App {
    async fn read<T: DeserializeOwned>(&self, body: Body, limit: u64) -> Result<T, ApiError> {
        BodyReader {
            limit,
            timeout: self.body_timeout,
            is_public: false,
            payer: None,
        }
        .read(body)
        .await
    }
}

type Id = PathParams<RandomId>;
type Done = Result<StatusCode, ApiError>;

pub(crate) fn router(worker: Arc<Worker>, settings: &ServerSettings) -> Router {
    Router::new()
        .route("/v1/leases/{coordinator}", put(lease))
        .route("/v1/shares/{share}", put(open).delete(close))
        .route("/v1/shares/{share}/query", post(query))
        .route("/v1/shares/{share}/fold", post(fold))
        .route("/v1/shares/{share}/sum/{part}", get(sum))
        .route_layer(from_fn_with_state(Guard::cluster(settings), require_token))
        .with_state(App {
            worker,
            body_timeout: settings.timeouts.body,
        })
}

async fn lease(State(app): State<App>, id: Id, body: Body) -> Result<Message, ApiError> {
    let lease = app.read(body, CONTROL_BYTES).await?;
    Ok(Message::of(&app.worker.renew(id.0, lease)))
}

async fn open(State(app): State<App>, id: Id, body: Body) -> Done {
    app.worker
        .open_share(id.0, app.read(body, CONTROL_BYTES).await?)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn query(State(app): State<App>, id: Id, body: Body) -> Done {
    let share = app.worker.shares.get(id.0)?;
    let query = app
        .read(body, share.query_part_bytes() + ENVELOPE_BYTES)
        .await?;
    share.add_query(query, &app.worker.pool).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn fold(State(app): State<App>, id: Id, body: Body) -> Done {
    let fold = app.read(body, ENVELOPE_BYTES).await?;
    app.worker
        .shares
        .get(id.0)?
        .fold(fold, &app.worker.pool)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn sum(
    State(app): State<App>,
    PathParams((id, part)): PathParams<(RandomId, u64)>,
) -> Result<Message, ApiError> {
    let partial = app
        .worker
        .shares
        .get(id)?
        .sum(part, &app.worker.pool)
        .await?;
    Ok(Message::of(&partial))
}

async fn close(State(app): State<App>, id: Id) -> StatusCode {
    app.worker.close_share(id.0);
    StatusCode::NO_CONTENT
}
