//! Encodes each database's Info once, and shares those bytes among all requests.
//!
//! An Info grows with its snapshots' blocks, and every client starts by reading it. So it is never
//! refused for want of memory, and a reader that stalls holds only one piece of it.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::{Arc, Mutex},
};

use axum::{
    body::Body,
    http::{HeaderValue, Response, StatusCode, header},
};
use bytes::Bytes;
use cbpir_core::{
    DatabaseName, msgpack,
    wire::{Info, MSGPACK, entity_tag},
};
use cbpir_service::{ApiError, Memory, lock};
use futures_util::{Stream, stream};

use crate::{Coordinator, outbox::FREE_PIECE_BYTES};

pub(crate) struct Infos {
    /// The most bytes to keep for readers of an Info that has changed since they began.
    outdated_limit: u64,
    versions: Mutex<Versions>,
}

#[derive(Default)]
struct Versions {
    current: HashMap<DatabaseName, (Info, Arc<Encoded>)>,
    /// Oldest first.
    outdated: VecDeque<Arc<Encoded>>,
}

struct Encoded {
    bytes: Vec<u8>,
    tag: String,
}

impl Coordinator {
    /// Clients ask often, so one whose `known` copy still holds gets no body.
    pub(crate) async fn send_info(
        &self,
        database: DatabaseName,
        known: Option<&HeaderValue>,
    ) -> Result<Response<Body>, ApiError> {
        let (info, view) = (self.info(database).await?, self.cluster.view());
        let encoded = self.infos.encode(info, |name| view.serving(name).is_ok());
        let response = Response::builder().header(header::ETAG, &encoded.tag);
        let response = match known.is_some_and(|known| *known == encoded.tag) {
            true => response
                .status(StatusCode::NOT_MODIFIED)
                .body(Body::empty()),
            false => response
                .header(header::CONTENT_TYPE, MSGPACK)
                .header(header::CONTENT_LENGTH, encoded.bytes.len())
                .body(Body::from_stream(pieces(&encoded))),
        };
        response.map_err(ApiError::internal)
    }
}

impl Infos {
    /// Outdated ones take up to a 64th of the `memory`.
    pub(crate) fn new(memory: Memory) -> Self {
        Self {
            outdated_limit: memory.bytes() / 64,
            versions: Mutex::default(),
        }
    }

    fn encode(&self, info: Info, is_served: impl Fn(DatabaseName) -> bool) -> Arc<Encoded> {
        let Versions { current, outdated } = &mut *lock(&self.versions);
        let database = info.database;
        if let Some((_, encoded)) = current.get(&database).filter(|(old, _)| *old == info) {
            return encoded.clone();
        }
        let gone = current.extract_if(|&name, _| name == database || !is_served(name));
        outdated.extend(gone.map(|(_, (_, encoded))| encoded));
        outdated.retain(|it| Arc::weak_count(it) > 0 || Arc::strong_count(it) > 1);
        while outdated.iter().map(|it| it.bytes.len() as u64).sum::<u64>() > self.outdated_limit {
            outdated.pop_front();
        }
        let bytes = msgpack::encode(&info);
        let tag = entity_tag(&bytes);
        let encoded = Arc::new(Encoded { bytes, tag });
        current.insert(database, (info, encoded.clone()));
        encoded
    }
}

/// Copies, which keep none of `encoded` alive. A reader that outlasts it is cut off, and asks again.
fn pieces(encoded: &Arc<Encoded>) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    let (length, encoded) = (encoded.bytes.len(), Arc::downgrade(encoded));
    let size = FREE_PIECE_BYTES as usize;
    stream::iter((0..length).step_by(size).map(move |start| {
        let encoded = encoded.upgrade();
        let encoded = encoded.ok_or_else(|| io::Error::other("the Info has changed"))?;
        let piece = &encoded.bytes[start..length.min(start + size)];
        Ok(Bytes::copy_from_slice(piece))
    }))
}

#[cfg(test)]
mod tests {
    use cbpir_core::{Hash, RandomId, plan::Capacity, wire::SnapshotInfo};
    use futures_util::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn readers_share_an_info_and_only_the_oldest_of_too_many_versions_is_cut_off() {
        let (infos, store) = (
            Infos::new(Memory::detect(Some(64 * 250_000))),
            RandomId::generate(),
        );
        let version = |number| Info {
            store,
            database: DatabaseName::UNNAMED,
            snapshots: vec![SnapshotInfo {
                id: Hash::of(b""),
                number,
                manifest: vec![7; 100_000].into(),
                hints: Vec::new(),
                signature: None,
            }],
            capacity: Capacity::unlimited(1, 1),
            sealed_keys_per_hour: None,
        };
        let encode = |number| infos.encode(version(number), |_| true);
        assert!(Arc::ptr_eq(&encode(0), &encode(0)));
        let readers = [0, 1, 2, 3].map(|number| (number, pieces(&encode(number))));
        for (number, reader) in readers {
            let read = reader.try_collect::<Vec<_>>().await.ok();
            let whole = (number > 0).then(|| msgpack::encode(&version(number)));
            assert!(read.map(|pieces| pieces.concat()) == whole, "{number}");
        }
        encode(4);
        assert!(lock(&infos.versions).outdated.is_empty());
    }
}
