//! Brings a block into memory that this process owns.
//!
//! A mapped file would follow every later change to it: a flipped byte would spoil answers, and a
//! truncation would kill the process. A copy that was hashed after it was made can do neither.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use bytes::Bytes;
use cbpir_core::{Aligned, Hash, format::Blob};

use crate::{
    Store,
    error::{Context, Error, Result},
    names::Name,
    store::Place,
    task::on_thread,
};

/// A file is read and hashed in steps of this size, which stay in the processor's cache.
const STEP: usize = 256 << 10;

/// What a file turned out to hold.
pub(crate) enum Found {
    Block(Bytes),
    Damage,
    Nothing,
}

impl Store {
    /// Reads a block of this size into pages of its own, and checks it against its hash. A block in
    /// S3 comes through the disk cache.
    pub async fn load_block(&self, hash: Hash, bytes: u64) -> Result<Bytes> {
        let (blob, path) = (Blob { hash, bytes }, Name::Blob(hash).path());
        let file = match &*self.place {
            Place::S3(cache) => return cache.load(self, blob).await,
            Place::Folder(root) => root.join(path.as_ref()),
        };
        match on_thread(move || read_file(&file, blob).context("read", &file)).await? {
            Found::Block(block) => Ok(block),
            Found::Damage => Err(self.corrupt(&path)),
            Found::Nothing => Err(Error::Missing(self.name_of(&path))),
        }
    }

    /// Removes a block that is no longer wanted from the disk cache. A folder has no cache.
    pub async fn uncache_block(&self, hash: Hash) {
        if let Place::S3(cache) = &*self.place {
            cache.remove(self, hash).await;
        }
    }

    /// Reads all of `blob` from the store itself, past any cache, and checks it.
    pub async fn read_whole(&self, blob: Blob) -> Result<Bytes> {
        let pages = pages_for(blob).map_err(|cause| Error::io("load a block", cause))?;
        let append = |(pages, filled): &mut (Aligned, usize), piece: &[u8]| {
            pages[*filled..][..piece.len()].copy_from_slice(piece);
            *filled += piece.len();
        };
        let (pages, _) = self.scan(blob, 1, (pages, 0), append).await?;
        Ok(Bytes::from_owner(pages))
    }
}

/// Reads the file at `path`, which should be `blob`.
pub(crate) fn read_file(path: &Path, blob: Blob) -> io::Result<Found> {
    let read = || {
        // The size is asked first, since opening a pipe would wait for ever.
        if fs::metadata(path)?.len() != blob.bytes {
            return Ok(Found::Damage);
        }
        let (mut file, mut pages) = (File::open(path)?, pages_for(blob)?);
        let mut hasher = blake3::Hasher::new();
        for step in pages.chunks_mut(STEP) {
            file.read_exact(step)?;
            hasher.update(step);
        }
        Ok(match Hash::from(hasher.finalize()) == blob.hash {
            true => Found::Block(Bytes::from_owner(pages)),
            false => Found::Damage,
        })
    };
    read().or_else(|error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => Ok(Found::Nothing),
        io::ErrorKind::UnexpectedEof => Ok(Found::Damage),
        _ => Err(error),
    })
}

fn pages_for(blob: Blob) -> io::Result<Aligned> {
    let pages = usize::try_from(blob.bytes).ok().and_then(Aligned::in_pages);
    pages.ok_or_else(|| io::ErrorKind::OutOfMemory.into())
}
