//! The publisher's own record of what a key has signed. Nothing in it comes from the store.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind::NotFound, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use cbpir_core::{DatabaseName, Hash, keys::PublicKey};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::time::sleep;

use crate::{
    Progress, Stage,
    error::{Error, Result},
};

const PAUSE: Duration = Duration::from_millis(20);

/// The snapshot that was signed last, and before it those that rollbacks return to.
pub(crate) type Line = Vec<Hash>;

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) key: PublicKey,
    pub(super) database: DatabaseName,
    pub(super) sequence: u64,
    /// How long the last signature was made to hold.
    pub(super) lifetime_seconds: Option<u64>,
    pub(super) line: Line,
    /// The line before the last signature, until that is known to be in the store. A crash may come
    /// between the record and the pointer, and the store may then rightly be at either.
    pub(super) line_if_unpublished: Option<Line>,
}

/// The file of a record, which one process has at a time.
pub(super) struct RecordFile {
    path: PathBuf,
    _lock: File,
}

impl RecordFile {
    pub(super) async fn lock(path: &Path, progress: impl Fn(Progress)) -> Result<Self> {
        let failed = |cause| failure(path, cause);
        let lock = File::create(path.with_added_extension("lock")).map_err(failed)?;
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
                Err(TryLockError::WouldBlock) => progress(Progress {
                    stage: Stage::WaitForKey,
                    ..Progress::WAITING
                }),
            }
            sleep(PAUSE).await;
        }
        Ok(Self {
            path: path.into(),
            _lock: lock,
        })
    }

    pub(super) fn read(&self) -> Result<Option<Record>> {
        let bytes = match fs::read(&self.path) {
            Err(error) if error.kind() == NotFound => return Ok(None),
            read => read.map_err(|cause| failure(&self.path, cause))?,
        };
        // The parser's message could quote the file, and that may be the key by mistake.
        let cause = "it is not a record of signatures; restore it, or remove it and pass --parent";
        let record = serde_json::from_slice(&bytes);
        record
            .map(Some)
            .map_err(|_| Error::input(self.path.display(), cause))
    }

    /// Replaces the record whole, and durably.
    pub(super) fn write(&self, record: &Record) -> Result<()> {
        let write = || {
            let path = std::path::absolute(&self.path)?;
            let folder = path.parent().unwrap_or(&path);
            let mut file = NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(record)?)?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            File::open(folder)?.sync_all()
        };
        write().map_err(|cause| failure(&self.path, cause))
    }
}

fn failure(path: &Path, cause: io::Error) -> Error {
    Error::io(
        format_args!("keep the record of signatures in {}", path.display()),
        format_args!("{cause}; --sign-record picks another place"),
    )
}
