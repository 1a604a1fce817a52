//! Reading blobs: the blocks, indexes, key lists and hints of snapshots.

use std::{fs::File, io, ops::Range};

use bytes::Bytes;
use cbpir_core::{
    Hash,
    data::{Blob, Hint, Manifest},
};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;

use crate::{
    MappedBlock, Store,
    error::{Context, Error, Result},
    names::Name,
    store::Place,
    task::on_thread,
};

/// The bytes of a blob that one request asks for.
const PIECE_BYTES: u64 = 8 << 20;

/// The blobs of a snapshot's blocks, in order.
pub fn block_blobs(manifest: &Manifest) -> Vec<Blob> {
    let blob = |(block, &hash)| Blob {
        hash,
        bytes: manifest.layout().block_bytes(block),
    };
    (0..).zip(manifest.blocks()).map(blob).collect()
}

/// Every blob that a snapshot and its hints need.
pub(crate) fn all_blobs(manifest: &Manifest, hints: &[Hint]) -> Vec<Blob> {
    let mut blobs = block_blobs(manifest);
    blobs.extend(manifest.contents().blobs());
    blobs.extend(hints.iter().map(|hint| hint.blob));
    blobs
}

impl Store {
    /// Reads `range` of an index, a key list or a hint. Whoever has all of it checks the hash.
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

    /// Maps a block of this size, after checking it against its hash. A block in S3 comes through
    /// the disk cache, and stays there at least as long as it is mapped.
    pub async fn map_block(&self, hash: Hash, bytes: u64) -> Result<MappedBlock> {
        let (blob, path) = (Blob { hash, bytes }, Name::Blob(hash).path());
        let file = match &*self.place {
            Place::S3(cache) => return cache.map(self, blob).await,
            Place::Folder(root) => root.join(path.as_ref()),
        };
        let missing = Error::Missing(self.name_of(&path));
        let mapped = on_thread(move || match File::open(&file) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Err(missing),
            opened => opened
                .and_then(|opened| MappedBlock::checked(opened, blob, false))
                .context("map", &file),
        });
        mapped.await?.ok_or_else(|| self.corrupt(&path))
    }

    /// Empties the disk cache of every block that no process has mapped. A folder has no cache.
    pub async fn drop_unmapped_blocks(&self) {
        if let Place::S3(cache) = &*self.place
            && let Err(error) = cache.drop_unmapped(self).await
        {
            tracing::warn!(%error, "the block cache was not emptied");
        }
    }

    /// The bytes of `blob` in order, in multiples of `unit`, with the next few on their way.
    pub(crate) fn pieces(
        &self,
        blob: Blob,
        unit: u64,
    ) -> impl Stream<Item = Result<Bytes>> + Unpin {
        let piece = PIECE_BYTES.next_multiple_of(unit);
        let read =
            move |start: u64| self.read_blob(blob.hash, start..blob.bytes.min(start + piece));
        let ahead = (3 * PIECE_BYTES / piece).max(1) as usize;
        stream::iter((0..blob.bytes).step_by(piece as usize))
            .map(read)
            .buffered(ahead)
    }

    /// Fails unless `blob` is stored, with its size.
    pub async fn check_present(&self, blob: Blob) -> Result<()> {
        let path = Name::Blob(blob.hash).path();
        match self.objects.head(&path).await {
            Ok(meta) if meta.size == blob.bytes => Ok(()),
            Ok(_) => Err(self.corrupt(&path)),
            Err(cause) => Err(self.failed("read", &path, cause)),
        }
    }

    /// Feeds `blob` to `visit`, off tokio's threads and in multiples of `unit` bytes. The `state`
    /// comes back only if the blob has its size and hash.
    pub async fn scan<S: Send + 'static>(
        &self,
        blob: Blob,
        unit: u64,
        mut state: S,
        visit: impl Fn(&mut S, &[u8]) + Copy + Send + Sync + 'static,
    ) -> Result<S> {
        self.check_present(blob).await?;
        let mut hasher = blake3::Hasher::new();
        let mut pieces = self.pieces(blob, unit);
        while let Some(piece) = pieces.try_next().await? {
            (hasher, state) = on_thread(move || {
                rayon::join(|| _ = hasher.update(&piece), || visit(&mut state, &piece));
                Ok((hasher, state))
            })
            .await?;
        }
        if Hash::from(hasher.finalize()) != blob.hash {
            return Err(self.corrupt(&Name::Blob(blob.hash).path()));
        }
        Ok(state)
    }
}
