//! Writing to a store. Every object appears whole or not at all, and the pointer comes last.

use std::{
    fs::{self, File},
    io::{self, Seek},
    path::Path,
};

use cbpir_core::{
    Hash,
    data::{Blob, Hint, Manifest},
    msgpack,
};
use tempfile::TempPath;

use crate::{
    Store,
    error::{Context, Error, Result},
    objects::{BLOBS, HINTS, MANIFESTS, path_in, pointer_path},
    s3,
    store::Place,
    task::on_thread,
};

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
fn install(file: &File, name: TempPath, blobs: &Path) -> io::Result<Blob> {
    let blob = describe(file)?;
    let path = blobs.join(blob.hash.to_string());
    if File::open(&path).and_then(|stored| describe(&stored)).ok() != Some(blob) {
        file.sync_all()?;
        name.persist(path)?;
    }
    File::open(blobs)?.sync_all()?;
    Ok(blob)
}

impl Store {
    /// Stores a staged file durably under its hash.
    pub(crate) async fn put_blob(&self, Staged { file, name }: Staged) -> Result<Blob> {
        if let (Place::Folder(root), Some(name)) = (&*self.place, name) {
            let blobs = root.join(BLOBS);
            // The thread may outlive an interrupted build and its store, so it makes no folder.
            match fs::create_dir(&blobs) {
                Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
                made => made.context("write to", &blobs)?,
            }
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
}
