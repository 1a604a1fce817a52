//! Writing to a store. Every object appears whole or not at all, and the pointer comes last.

use std::{
    fs::{self, File},
    io::{self, Seek},
    path::{Path as FilePath, PathBuf},
};

use cbpir_core::{
    Hash,
    data::{Blob, Hint, Manifest},
    msgpack,
};
use object_store::{ObjectStoreExt, PutMode, path::Path};
use tempfile::TempPath;

use crate::{
    Store,
    error::{Context, Error, Result},
    s3,
    store::{BLOBS, HINTS, MANIFESTS, Place, path_in, pointer_path},
    task::on_thread,
};

/// The folder of a local store in which each build has a folder of unfinished files.
pub(crate) const STAGING: &str = "staging";

/// A finished blob in a temporary file.
pub(crate) struct Staged {
    pub(crate) file: File,
    /// In a local store the file has a name, so that it can be renamed into place.
    pub(crate) name: Option<TempPath>,
}

fn describe(mut file: &File) -> io::Result<Blob> {
    file.rewind()?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(file)?;
    Ok(Blob {
        hash: hasher.finalize().into(),
        bytes: hasher.count(),
    })
}

/// Renames a staged file into `blobs`, unless a sound copy is there: workers may have that mapped.
fn install(file: &File, name: TempPath, blobs: &FilePath) -> io::Result<Blob> {
    let blob = describe(file)?;
    let path = blobs.join(blob.hash.to_string());
    if File::open(&path).and_then(|stored| describe(&stored)).ok() != Some(blob) {
        file.sync_all()?;
        fs::create_dir_all(blobs)?;
        name.persist(path)?;
    }
    File::open(blobs)?.sync_all()?;
    Ok(blob)
}

impl Store {
    /// Stores a staged file durably under its hash.
    pub(crate) async fn put_blob(&self, Staged { file, name }: Staged) -> Result<Blob> {
        if let (Place::Folder(root), Some(name)) = (&*self.place, name) {
            let blobs: PathBuf = root.join(BLOBS);
            return on_thread(move || install(&file, name, &blobs).context("write to", &blobs))
                .await;
        }
        let (blob, file) = on_thread(move || match describe(&file) {
            Ok(blob) => Ok((blob, file)),
            Err(cause) => Err(Error::io("read a temporary file", cause)),
        })
        .await?;
        match self.check_present(blob).await {
            Err(Error::Missing(_) | Error::Corrupt(_)) => {
                s3::upload(self, file, blob.bytes, &path_in(BLOBS, blob.hash)).await?;
            }
            present => present?,
        }
        Ok(blob)
    }

    /// Stores a manifest, and returns the name of its snapshot.
    pub(crate) async fn put_manifest(&self, manifest: &Manifest) -> Result<Hash> {
        let bytes = manifest.encode();
        let snapshot = Hash::of(&bytes);
        self.put(&path_in(MANIFESTS, snapshot), bytes).await?;
        Ok(snapshot)
    }

    /// Stores the description of a hint whose blob is durable.
    pub(crate) async fn put_hint(&self, snapshot: Hash, hint: &Hint) -> Result<()> {
        let path = path_in(HINTS, format_args!("{snapshot}/{}", hint.scheme));
        self.put(&path, msgpack::encode(hint)).await
    }

    /// Makes `snapshot` the newest. Returns its number, and `false` if it was the newest already.
    pub(crate) async fn publish(&self, snapshot: Hash) -> Result<(u64, bool)> {
        let mut taken = 0;
        loop {
            let newest = self.published().await?.pop();
            if let Some(newest) = newest.filter(|newest| newest.snapshot == snapshot) {
                return Ok((newest.number, false));
            }
            let number = newest
                .map_or(0, |newest| newest.number)
                .max(taken)
                .checked_add(1);
            let number = number.ok_or_else(|| self.damaged("pointer", &pointer_path(u64::MAX)))?;
            if self
                .put_new(&pointer_path(number), format!("{snapshot}\n").into())
                .await?
            {
                return Ok((number, true));
            }
            taken = number;
        }
    }

    pub(crate) async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        let written = self.objects.put(path, bytes.into()).await;
        written
            .map(drop)
            .map_err(|cause| self.failed("write", path, cause))
    }

    /// Writes `path`, or returns `false` if it exists.
    pub(crate) async fn put_new(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        match self
            .objects
            .put_opts(path, bytes.into(), PutMode::Create.into())
            .await
        {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            Err(cause) => Err(self.failed("write", path, cause)),
        }
    }

    pub(crate) async fn delete(&self, path: &Path) -> Result<()> {
        match self.objects.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failed("delete", path, cause)),
        }
    }
}
