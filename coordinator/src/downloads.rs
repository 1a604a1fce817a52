//! Serves what clients download, such as indexes: immutable bytes, named by hash, in ranges.

use std::ops::Range;

use axum::{
    body::Body,
    http::{HeaderValue, Response, StatusCode, header},
};
use cbpir_core::{Hash, wire::ProblemKind};
use cbpir_service::ApiError;

use crate::{Coordinator, caller::Caller, cluster::Placed};

impl Coordinator {
    pub(crate) fn download(
        &self,
        caller: &Caller,
        hash: Hash,
        range: Option<&HeaderValue>,
    ) -> Result<Response<Body>, ApiError> {
        let view = self.cluster.view();
        let served = view.databases.get(&caller.database);
        let snapshots = served.iter().flat_map(|served| &served.snapshots);
        let mut snapshots = snapshots.filter(|placed| !placed.is_withdrawn);
        let found = snapshots.find_map(|Placed { candidate, .. }| {
            Some((
                candidate.snapshot.download(hash)?,
                candidate.stock.held(hash),
            ))
        });
        let (blob, held) = found.ok_or_else(|| {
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
        let length = bytes.end - bytes.start;
        self.traffic.count_download(caller.database, length);
        let body = match held {
            Some(held) => Body::from(held.slice(bytes.start as usize..bytes.end as usize)),
            None => Body::from_stream(self.outbox.stream(
                caller.client,
                self.store.clone(),
                hash,
                bytes,
            )),
        };
        let response = response.header(header::CONTENT_LENGTH, length);
        response.body(body).map_err(ApiError::internal)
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
