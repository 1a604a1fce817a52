//! Reading blobs: the blocks, indexes, key lists and prepared data of tables.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use cbpir_core::{Hash, format::Blob};
use futures_util::{Stream, StreamExt, TryStreamExt, future::join, stream};
use object_store::ObjectStoreExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::{
    Store,
    error::{Error, Result},
    names::Name,
    task::on_thread,
};

/// The bytes of a blob that one request asks for.
const PIECE_BYTES: u64 = 8 << 20;

/// The same where memory is bounded, so that many readers can take turns in little of it.
const SMALL_PIECE_BYTES: u64 = 1 << 20;

/// Bytes that keep their room until the last copy is dropped.
struct Piece {
    bytes: Bytes,
    _room: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Store {
    /// This store, with at most so many `bytes` on their way to all who read or check whole blobs
    /// through it and its clones. They take turns piece by piece, so a large blob holds up no other.
    pub fn reading_within(mut self, bytes: u64) -> Self {
        let pieces = (bytes / SMALL_PIECE_BYTES).clamp(1, 64) as usize;
        self.piece_room = Some(Arc::new(Semaphore::new(pieces)));
        self
    }

    /// Reads `range` of a blob. Whoever has all of it checks the hash.
    pub async fn read_blob(&self, hash: Hash, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let path = Name::Blob(hash).path();
        let wanted = range.end - range.start;
        match self.objects.get_range(&path, range).await {
            Ok(bytes) if bytes.len() as u64 == wanted => Ok(bytes),
            Ok(_) => Err(self.corrupt(&path)),
            Err(cause) => Err(self.failed("read", &path, cause)),
        }
    }

    /// The bytes of `blob` in order, in multiples of `unit`, with the next few on their way.
    pub(crate) fn pieces(
        &self,
        blob: Blob,
        unit: u64,
    ) -> impl Stream<Item = Result<Bytes>> + Unpin {
        let usual = match self.piece_room {
            Some(_) => SMALL_PIECE_BYTES,
            None => PIECE_BYTES,
        };
        let piece = usual.next_multiple_of(unit);
        // Room is taken in order, or later pieces could hold all of it while the first one waits.
        let find_room = move |start: u64| async move {
            match self.piece_room.clone() {
                Some(room) => (start, room.acquire_owned().await.ok()),
                None => (start, None),
            }
        };
        let read = move |(start, _room): (u64, Option<OwnedSemaphorePermit>)| async move {
            let range = start..blob.bytes.min(start + piece);
            let bytes = self.read_blob(blob.hash, range).await?;
            Ok(Bytes::from_owner(Piece { bytes, _room }))
        };
        let ahead = (3 * PIECE_BYTES / piece).max(1) as usize;
        stream::iter((0..blob.bytes).step_by(piece as usize))
            .then(find_room)
            .map(read)
            .buffered(ahead)
            .boxed()
    }

    /// Fails unless `blob` is stored, with its hash.
    pub async fn check_whole(&self, blob: Blob) -> Result<()> {
        self.scan(blob, 1, (), |(), _| {}).await
    }

    /// Fails unless `blob` is stored, with its size.
    pub(crate) async fn check_present(&self, blob: Blob) -> Result<()> {
        let path = Name::Blob(blob.hash).path();
        match self.objects.head(&path).await {
            Ok(meta) if meta.size == blob.bytes => Ok(()),
            Ok(_) => Err(self.corrupt(&path)),
            Err(cause) => Err(self.failed("read", &path, cause)),
        }
    }

    /// Sends the bytes of `blob` in order, in multiples of `unit`. It hashes them meanwhile, so they
    /// count only if this succeeds.
    pub async fn send_pieces(&self, blob: Blob, unit: u64, to: &mpsc::Sender<Bytes>) -> Result<()> {
        self.check_present(blob).await?;
        let mut hasher = blake3::Hasher::new();
        let mut pieces = self.pieces(blob, unit);
        while let Some(piece) = pieces.try_next().await? {
            let sending = to.send(piece.clone());
            let hashing = on_thread(move || Ok(hasher.update(&piece).clone()));
            let (sent, hashed) = join(sending, hashing).await;
            sent.map_err(|_| Error::Cancelled)?;
            hasher = hashed?;
        }
        if Hash::from(hasher.finalize()) != blob.hash {
            return Err(self.corrupt(&Name::Blob(blob.hash).path()));
        }
        Ok(())
    }

    /// Feeds `blob` to `visit`, off tokio's threads and in multiples of `unit` bytes. The `state`
    /// comes back only if the blob has its size and hash.
    pub(crate) async fn scan<S: Send + 'static>(
        &self,
        blob: Blob,
        unit: u64,
        mut state: S,
        visit: impl Fn(&mut S, &[u8]) + Send + 'static,
    ) -> Result<S> {
        let (to, mut pieces) = mpsc::channel::<Bytes>(1);
        let visiting = on_thread(move || {
            while let Some(piece) = pieces.blocking_recv() {
                visit(&mut state, &piece);
            }
            Ok(state)
        });
        let sending = async move { self.send_pieces(blob, unit, &to).await };
        let (sent, state) = join(sending, visiting).await;
        sent.and(state)
    }
}
