//! Reads requests within their limits, and writes MessagePack responses.

use std::{net::IpAddr, time::Duration};

use axum::{
    body::{Body, HttpBody},
    extract::{FromRequestParts, Path},
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use cbpir_core::{
    msgpack,
    wire::{MSGPACK, ProblemKind, check_envelope},
};
use futures_util::StreamExt;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, timeout};

use crate::{ApiError, Budget, in_own_pages};

/// An encoded message. Clones share its bytes.
#[derive(Clone, Debug)]
pub struct Message(Bytes);

impl Message {
    /// The encoded bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Encodes `message`.
    pub fn of(message: &impl Serialize) -> Self {
        Self(msgpack::encode(message).into())
    }

    /// The message again.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, ApiError> {
        msgpack::decode(&self.0).map_err(ApiError::internal)
    }

    /// The same message, in memory that goes back to the system with it.
    pub fn in_own_pages(self) -> Self {
        Self(in_own_pages(self.0))
    }

    /// Keeps `reservation` until the last byte is sent, however slowly the peer reads.
    pub fn holding(self, reservation: impl Send + 'static) -> Self {
        Self(holding(self.0, reservation))
    }
}

/// The same `bytes`, which keep `reservation` for as long as any part of them lives.
pub fn holding(bytes: Bytes, reservation: impl Send + 'static) -> Bytes {
    struct Held<R>(Bytes, R);
    impl<R> AsRef<[u8]> for Held<R> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    Bytes::from_owner(Held(bytes, reservation))
}

impl IntoResponse for Message {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, MSGPACK)], self.0).into_response()
    }
}

/// Reads one request body.
#[derive(Clone, Copy, Debug)]
pub struct BodyReader<'a> {
    /// The most bytes that it may have.
    pub limit: u64,
    /// The time that each MiB of it may take.
    pub timeout: Duration,
    /// Whether anyone may have sent it. It may then hold little but matrices.
    pub is_public: bool,
    /// Pays for the bytes while they arrive, unless a session has already reserved them.
    pub payer: Option<Payer<'a>>,
}

/// A client that pays for a body out of a budget.
#[derive(Clone, Copy, Debug)]
pub struct Payer<'a> {
    /// Who sends the body.
    pub client: IpAddr,
    /// What its bytes are reserved from.
    pub budget: &'a Budget,
}

impl BodyReader<'_> {
    /// Reads and decodes `body`.
    pub async fn read<T: DeserializeOwned>(self, body: Body) -> Result<T, ApiError> {
        let size = body.size_hint();
        self.check_size(size.lower())?;
        let Some(Payer { client, budget }) = self.payer else {
            let bytes = self.collect(body).await?;
            return msgpack::decode_shared(bytes.into()).map_err(ApiError::malformed);
        };
        // All of it is reserved first. Bodies that paid as they came could each get a part of the
        // budget and then all be refused.
        let _paid = budget.reserve(client, size.exact().unwrap_or(self.limit))?;
        // The payment ends here, so the message must not keep the body's bytes.
        msgpack::decode(&self.collect(body).await?).map_err(ApiError::malformed)
    }

    async fn collect(self, body: Body) -> Result<Vec<u8>, ApiError> {
        let mut bytes = Vec::with_capacity(body.size_hint().lower() as usize);
        let mut chunks = body.into_data_stream();
        let started = Instant::now();
        let late = |_| {
            let detail = format!(
                "the body did not arrive within {:?} for each MiB",
                self.timeout
            );
            ApiError::new(ProblemKind::Timeout, detail)
        };
        let time_left = |received: usize| {
            let allowed = self.timeout.saturating_mul(1 + (received >> 20) as u32);
            allowed.saturating_sub(started.elapsed())
        };
        while let Some(chunk) = timeout(time_left(bytes.len()), chunks.next())
            .await
            .map_err(late)?
        {
            let chunk = chunk.map_err(|_| {
                ApiError::malformed(format!(
                    "the body was cut short after {} bytes",
                    bytes.len()
                ))
            })?;
            self.check_size((bytes.len() + chunk.len()) as u64)?;
            bytes.extend_from_slice(&chunk);
        }
        if self.is_public {
            check_envelope(&bytes).map_err(ApiError::malformed)?;
        }
        Ok(bytes)
    }

    fn check_size(self, bytes: u64) -> Result<(), ApiError> {
        if bytes <= self.limit {
            return Ok(());
        }
        let detail = format!(
            "the body has {bytes} bytes, and this route takes {}",
            self.limit
        );
        Err(ApiError::new(ProblemKind::TooLarge, detail))
    }
}

/// axum's `Path`, with a [`Problem`](cbpir_core::wire::Problem) as its error.
#[derive(Debug)]
pub struct PathParams<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for PathParams<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        match Path::from_request_parts(parts, state).await {
            Ok(Path(params)) => Ok(Self(params)),
            Err(rejection) => Err(ApiError::malformed(rejection.body_text())),
        }
    }
}
