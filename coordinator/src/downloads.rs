//! Serves what clients download, such as indexes: immutable bytes, named by hash, in ranges.

use std::{net::IpAddr, ops::Range};

use axum::{
    body::Body,
    http::{HeaderValue, Response, StatusCode, header},
};
use cbpir_core::{Hash, wire::ProblemKind};
use cbpir_service::ApiError;

use crate::Coordinator;

impl Coordinator {
    pub(crate) fn download(
        &self,
        client: IpAddr,
        hash: Hash,
        range: Option<&HeaderValue>,
    ) -> Result<Response<Body>, ApiError> {
        let view = self.cluster.view();
        let blob = view
            .snapshots
            .iter()
            .find_map(|placed| placed.snapshot.download(hash));
        let blob = blob.ok_or_else(|| {
            ApiError::new(
                ProblemKind::NotFound,
                format!("no served snapshot has a blob {hash}"),
            )
        })?;
        let cache = match self.settings.client_tokens_file {
            Some(_) => "private, max-age=31536000, immutable",
            None => "public, max-age=31536000, immutable",
        };
        let mut response = Response::builder()
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::ACCEPT_RANGES, "bytes")
            .header(header::CACHE_CONTROL, cache);
        let mut bytes = 0..blob.bytes;
        if let Some(range) = range {
            bytes = one_range(range, blob.bytes)?;
            let served = format!("bytes {}-{}/{}", bytes.start, bytes.end - 1, blob.bytes);
            response = response
                .status(StatusCode::PARTIAL_CONTENT)
                .header(header::CONTENT_RANGE, served);
        }
        let pieces = self
            .outbox
            .stream(client, self.store.clone(), hash, bytes.clone());
        let response = response.header(header::CONTENT_LENGTH, bytes.end - bytes.start);
        response
            .body(Body::from_stream(pieces))
            .map_err(ApiError::internal)
    }
}

fn one_range(header: &HeaderValue, length: u64) -> Result<Range<u64>, ApiError> {
    let parsed = header
        .to_str()
        .ok()
        .and_then(|text| http_range_header::parse_range_header(text).ok());
    match parsed
        .and_then(|ranges| ranges.validate(length).ok())
        .as_deref()
    {
        Some([range]) if *range.end() < length => Ok(*range.start()..range.end() + 1),
        _ => {
            let detail = format!("ask for one range of bytes within the blob's {length}");
            Err(ApiError::new(ProblemKind::BadRange, detail))
        }
    }
}
