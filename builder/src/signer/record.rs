//! The publisher's own record of what a key has signed.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind::NotFound, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use cbpir_core::{
    DatabaseName, Hash, RandomId,
    keys::{PublicKey, Signature},
};
use cbpir_store::Published;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::time::sleep;

use crate::{
    Progress, Stage,
    error::{Error, Result},
};

const PAUSE: Duration = Duration::from_millis(20);

/// A record keeps so many of the last signatures, and so many steps of a rollback.
const KEPT: usize = 100;

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) key: PublicKey,
    pub(super) store: RandomId,
    pub(super) database: DatabaseName,
    pub(super) sequence: u64,
    /// How long the last signature was made to hold.
    pub(super) lifetime_seconds: Option<u64>,
    /// In the order of their numbers, which is that of signing.
    pub(super) signed: Vec<Signed>,
    /// The last signature, until it is known to be in the store.
    pub(super) pending: Option<Signature>,
}

/// A pointer as the key published it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Signed {
    number: u64,
    snapshot: Hash,
    undo: u64,
    sealed: bool,
}

impl Record {
    /// The pointers that it has, newest first, without their signatures.
    pub(super) fn pointers(&self) -> impl Iterator<Item = Published> {
        self.signed.iter().rev().map(|signed| Published {
            database: self.database,
            number: signed.number,
            snapshot: signed.snapshot,
            undo: signed.undo,
            signature: None,
            is_sealed: signed.sealed,
        })
    }

    /// Adds a pointer that is about to be published.
    pub(super) fn add(&mut self, next: Published) {
        // Once a store counts anew, a number would stand for two snapshots.
        if self
            .signed
            .last()
            .is_some_and(|last| last.number >= next.number)
        {
            self.signed.clear();
        }
        let (mut undo, mut steps, mut age) = (next.undo, 0, 0);
        self.signed.reverse();
        self.signed.retain(|signed| {
            let is_step = signed.number == undo && steps < KEPT;
            if is_step {
                (undo, steps) = (signed.undo, steps + 1);
            }
            age += 1;
            is_step || age < KEPT
        });
        self.signed.reverse();
        self.signed.push(Signed {
            number: next.number,
            snapshot: next.snapshot,
            undo: next.undo,
            sealed: next.is_sealed,
        });
        self.pending = next.signature;
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewals_do_not_push_out_what_a_rollback_returns_to_and_no_number_is_there_twice() {
        let mut record = Record {
            key: "0".repeat(64).parse().unwrap(),
            store: RandomId::generate(),
            database: DatabaseName::UNNAMED,
            sequence: 0,
            lifetime_seconds: None,
            signed: Vec::new(),
            pending: None,
        };
        let mut add = |number: u64| {
            record.add(Published {
                database: DatabaseName::UNNAMED,
                number,
                snapshot: Hash::of(b""),
                undo: (number - 1).min(2),
                signature: None,
                is_sealed: false,
            });
            Vec::from_iter(record.pointers().map(|it| it.number))
        };
        (1..300).for_each(|number| drop(add(number)));
        assert_eq!(add(300), Vec::from_iter((201..=300).rev().chain([2, 1])));
        assert_eq!(add(250), [250]);
    }
}
