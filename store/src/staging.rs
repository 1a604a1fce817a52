//! Where blobs are written before they have a name, which is their hash.

use std::{
    fs::{self, File},
    io::{self, Seek},
    path::{Path, PathBuf},
    sync::{PoisonError, RwLock},
};

use cbpir_core::{RandomId, format::Blob};
use tempfile::TempPath;

use crate::{
    Access,
    error::{Context, Error, Result},
    folder,
    names::{BLOBS, STAGED_LETTERS, STAGED_PREFIX, STAGING},
};

/// A blob in a temporary file. For a store in S3, any file will do.
pub struct Staged {
    /// Where to write the blob's bytes.
    pub file: File,
    /// In a local store the file has a name, so that it can be renamed into place.
    pub(crate) name: Option<TempPath>,
    /// The file that has the name, if that is another, which gets a copy.
    pub(crate) copy: Option<File>,
}

impl From<File> for Staged {
    fn from(file: File) -> Self {
        Self {
            file,
            name: None,
            copy: None,
        }
    }
}

/// One build's own folder inside a local store.
pub struct Staging {
    folder: PathBuf,
    access: Access,
    /// Read while a file is made, so that a late thread makes none after the removal.
    is_removed: RwLock<bool>,
}

impl Staging {
    pub(crate) fn new(root: &Path) -> Result<Self> {
        let access = Access::of_store(root);
        let folder = root.join(STAGING).join(RandomId::generate().to_string());
        folder::make(&folder, access).context("write to", &folder)?;
        Ok(Self {
            folder,
            access,
            is_removed: RwLock::default(),
        })
    }

    /// The folder, which has room for other temporary files too.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// An empty file for a blob.
    pub fn new_file(&self) -> Result<Staged> {
        let is_removed = self.is_removed.read();
        if *is_removed.as_deref().unwrap_or(&true) {
            return Err(Error::Cancelled);
        }
        let mut options = self.access.files();
        let options = options.read(true).write(true).create_new(true);
        let made = tempfile::Builder::new()
            .prefix(STAGED_PREFIX)
            .rand_bytes(STAGED_LETTERS)
            .make_in(&self.folder, |path| options.open(path));
        let (file, name) = made.context("write to", &self.folder)?.into_parts();
        Ok(Staged {
            file,
            name: Some(name),
            copy: None,
        })
    }

    /// The same, for a blob that is written and hashed in a `private` file, and then copied. Whoever
    /// else can write to the store then has no say in its hash.
    pub fn new_file_behind(&self, private: File) -> Result<Staged> {
        let Staged { file, name, .. } = self.new_file()?;
        Ok(Staged {
            file: private,
            name,
            copy: Some(file),
        })
    }

    /// Removes the folder and its files. What cannot be removed now is left to `gc`.
    pub fn remove(&self) {
        let mut is_removed = self
            .is_removed
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        *is_removed = true;
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// The hash and size of what `file` holds.
pub(crate) fn describe(mut file: &File) -> io::Result<Blob> {
    file.rewind()?;
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(file)?;
    Ok(Blob {
        hash: hasher.finalize().into(),
        bytes: hasher.count(),
    })
}

/// Renames a staged file into `blobs`, unless a sound copy is there.
pub(crate) fn install(
    mut file: File,
    copy: Option<File>,
    name: TempPath,
    root: &Path,
) -> io::Result<Blob> {
    let (blob, blobs) = (describe(&file)?, root.join(BLOBS));
    let path = blobs.join(blob.hash.to_string());
    if File::open(&path).and_then(|stored| describe(&stored)).ok() != Some(blob) {
        if let Some(mut copy) = copy {
            file.rewind()?;
            io::copy(&mut file, &mut copy)?;
            if describe(&copy)? != blob {
                return Err(io::Error::other("something else has changed a staged file"));
            }
            file = copy;
        }
        file.sync_all()?;
        name.persist(path)?;
    }
    File::open(blobs)?.sync_all()?;
    Ok(blob)
}
