//! Keeps downloads on disk, under their hashes, in one folder for each store.
//!
//! A download grows as `HASH.part` under a file lock, so it resumes after an interruption and
//! concurrent processes fetch it once. It gets its name only when it is whole. Files are copied into
//! memory and checked there, so nothing that happens to one later can reach a running client.

use std::{
    env,
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use cbpir_core::{
    Aligned, Hash, RandomId,
    format::Blob,
    lookup::{Draft, Error},
};
use tokio::time::sleep;

/// The cache may hold a whole database that took a token to read, so it is for its owner alone.
const OWNER_ONLY: u32 = 0o700;

const ADVICE: &str = "set CBPIR_CACHE_DIR to a folder of your own";

/// The cache's folder, which is made when the first download starts.
pub(crate) struct Cache(Option<PathBuf>);

impl Cache {
    pub(crate) fn at(chosen: Option<PathBuf>) -> Self {
        let from_env = || env::var_os("CBPIR_CACHE_DIR").filter(|value| !value.is_empty());
        let usual = || Some(dirs::cache_dir()?.join("cbpir"));
        Self(
            chosen
                .or_else(|| from_env().map(PathBuf::from))
                .or_else(usual),
        )
    }

    fn folder(&self, store: RandomId) -> Result<PathBuf, Error> {
        let homeless = || Error::Cache(format!("this user has no home; {ADVICE}"));
        Ok(self
            .0
            .as_ref()
            .ok_or_else(homeless)?
            .join(store.to_string()))
    }

    fn path(&self, store: RandomId, blob: &Blob) -> Result<PathBuf, Error> {
        Ok(self.folder(store)?.join(blob.hash.to_string()))
    }

    pub(crate) fn has(&self, store: RandomId, blob: &Blob) -> bool {
        self.path(store, blob).is_ok_and(|path| path.exists())
    }

    pub(crate) fn read(&self, store: RandomId, blob: &Blob) -> Result<Option<Bytes>, Error> {
        let path = self.path(store, blob)?;
        match read_start(&path, blob.bytes) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).map_err(failed(&path)),
        }
    }

    /// Waits until no other process is downloading `blob`.
    pub(crate) async fn draft(&self, store: RandomId, blob: &Blob) -> Result<PartFile, Error> {
        let folder = self.folder(store)?;
        let made = DirBuilder::new()
            .recursive(true)
            .mode(OWNER_ONLY)
            .create(&folder);
        made.map_err(failed(&folder))?;
        let path = self.path(store, blob)?.with_extension("part");
        loop {
            let file = File::options()
                .append(true)
                .read(true)
                .create(true)
                .open(&path);
            let file = file.map_err(failed(&path))?;
            match file.try_lock() {
                // Otherwise its last holder has just finished it, and this is the finished file.
                Ok(()) if is_at(&file, &path) => {
                    let bytes = blob.bytes;
                    return Ok(PartFile { file, path, bytes });
                }
                Ok(()) | Err(TryLockError::WouldBlock) => sleep(Duration::from_millis(50)).await,
                Err(TryLockError::Error(error)) => return Err(failed(&path)(error)),
            }
        }
    }

    /// Deletes what is not among the `served` hashes, which are in order, and closes the store's
    /// folder to others.
    pub(crate) fn keep_only(&self, store: RandomId, served: &[Hash]) {
        let Ok(folder) = self.folder(store) else {
            return;
        };
        let _ = fs::set_permissions(&folder, Permissions::from_mode(OWNER_ONLY));
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let path = entry.path();
            let hash = path
                .file_stem()
                .and_then(|name| name.to_str()?.parse::<Hash>().ok());
            // NFS gives an exclusive lock only on a file that is open for writing.
            let open = || File::options().append(true).open(&path);
            let is_unused = || open().is_ok_and(|file| file.try_lock().is_ok());
            if hash.is_some_and(|hash| served.binary_search(&hash).is_err()) && is_unused() {
                let _ = fs::remove_file(&path);
            }
        }
    }
}

/// A download's file, whose lock this process holds.
pub(crate) struct PartFile {
    file: File,
    path: PathBuf,
    /// The size of the whole download.
    bytes: u64,
}

impl Draft for PartFile {
    fn length(&self) -> Result<u64, Error> {
        Ok(self.file.metadata().map_err(failed(&self.path))?.len())
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.file.write_all(bytes).map_err(failed(&self.path))
    }

    fn contents(&self) -> Result<Bytes, Error> {
        read_start(&self.path, self.bytes).map_err(failed(&self.path))
    }

    fn clear(&mut self) -> Result<(), Error> {
        self.file.set_len(0).map_err(failed(&self.path))
    }

    fn keep(self) -> Result<(), Error> {
        fs::rename(&self.path, self.path.with_extension("")).map_err(failed(&self.path))
    }
}

impl Drop for PartFile {
    fn drop(&mut self) {
        // An empty file has nothing to resume.
        if self.length().is_ok_and(|length| length == 0) && is_at(&self.file, &self.path) {
            let _ = fs::remove_file(&self.path);
        }
        // Closing is not enough if a forked process has inherited the file.
        let _ = self.file.unlock();
    }
}

/// Copies the first `most` bytes of a file, or all of a shorter one.
fn read_start(path: &Path, most: u64) -> io::Result<Bytes> {
    let mut file = File::open(path)?;
    let length = usize::try_from(file.metadata()?.len().min(most)).ok();
    let pages = length.and_then(Aligned::in_pages);
    let mut pages = pages.ok_or(io::ErrorKind::OutOfMemory)?;
    match file.read_exact(&mut pages) {
        // It shrank meanwhile, so it fails its hash as any short file does.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Bytes::new()),
        read => read.map(|()| Bytes::from_owner(pages)),
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let own = file.try_clone().and_then(same_file::Handle::from_file);
    own.is_ok_and(|own| same_file::Handle::from_path(path).is_ok_and(|there| own == there))
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Cache(format!("{path:?}: {error}; {ADVICE}"))
}
