//! What the threads of one build share: options, progress, notes and temporary files.

use std::{
    fmt::Display,
    fs::{self, File},
    path::PathBuf,
    sync::{Arc, PoisonError, RwLock},
};

use cbpir_core::RandomId;
use tempfile::NamedTempFile;

use super::{BuildOptions, notes::Notes};
use crate::{
    Progress, Stage, Store,
    error::{Context, Error, Result},
    objects::STAGING,
    publish::Staged,
    store::Place,
};

const SKIPPED: &str = "skipped as bad";

type Reporter = Box<dyn Fn(Progress) + Send + Sync>;

pub(crate) struct Job {
    pub(crate) options: BuildOptions,
    /// The folder of a local store.
    pub(crate) store_root: Option<PathBuf>,
    staging: Option<PathBuf>,
    temp_dir: PathBuf,
    /// Read while a named file is made, so that none appears after the cleanup.
    cancelled: RwLock<bool>,
    progress: Reporter,
    pub(super) notes: Notes,
}

/// Stops the job's threads and removes its files when the build ends in any way.
pub(super) struct JobGuard(pub(super) Arc<Job>);

impl JobGuard {
    pub(super) fn start(store: &Store, options: &BuildOptions, progress: Reporter) -> Result<Self> {
        let store_root = match &*store.place {
            Place::Folder(root) => Some(root.clone()),
            Place::S3(_) => None,
        };
        let own = |root: &PathBuf| root.join(STAGING).join(RandomId::generate().to_string());
        let staging = store_root.as_ref().map(own);
        if let Some(staging) = &staging {
            fs::create_dir_all(staging).context("write to", staging)?;
        }
        let temp_dir = options.temp_dir.clone().or(staging.clone());
        let guard = Self(Arc::new(Job {
            options: options.clone(),
            store_root,
            staging,
            temp_dir: temp_dir.unwrap_or_else(std::env::temp_dir),
            cancelled: RwLock::default(),
            progress,
            notes: Notes::default(),
        }));
        guard.0.temp_file()?;
        Ok(guard)
    }
}

impl Drop for JobGuard {
    fn drop(&mut self) {
        *self
            .0
            .cancelled
            .write()
            .unwrap_or_else(PoisonError::into_inner) = true;
        if let Some(staging) = &self.0.staging {
            // What cannot be removed now is left to gc.
            let _ = fs::remove_dir_all(staging);
        }
    }
}

impl Job {
    /// Fails once the build has been dropped. Every long loop calls this or [`Job::report`].
    pub(crate) fn check(&self) -> Result<()> {
        match self.cancelled.read().as_deref() {
            Ok(false) => Ok(()),
            _ => Err(Error::Cancelled),
        }
    }

    pub(crate) fn report(&self, stage: Stage, done: u64, total: Option<u64>) -> Result<()> {
        self.check()?;
        (self.progress)(Progress { stage, done, total });
        Ok(())
    }

    /// A file with no name, which not even `kill -9` can leave behind.
    pub(super) fn temp_file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.temp_dir).map_err(|cause| self.temp_failed(cause))
    }

    pub(super) fn temp_failed(&self, cause: impl Display) -> Error {
        let action = format!("use a temporary file in {}", self.temp_dir.display());
        Error::io(
            action,
            format_args!("{cause}; --temp-dir picks another folder"),
        )
    }

    /// An empty file for a blob.
    pub(super) fn stage(&self) -> Result<Staged> {
        let Some(staging) = &self.staging else {
            return Ok(Staged {
                file: self.temp_file()?,
                name: None,
            });
        };
        let cancelled = self
            .cancelled
            .read()
            .unwrap_or_else(PoisonError::into_inner);
        if *cancelled {
            return Err(Error::Cancelled);
        }
        // Servers may run as another user, so blobs get the usual permissions, not a temporary file's.
        let create = |path: &std::path::Path| File::create_new(path);
        let made: NamedTempFile = tempfile::Builder::new()
            .make_in(staging, create)
            .context("write to", staging)?;
        let (file, name) = made.into_parts();
        Ok(Staged {
            file,
            name: Some(name),
        })
    }

    pub(super) fn stage_failed(&self, cause: impl Display) -> Error {
        match &self.store_root {
            Some(root) => Error::io(format_args!("write to {}", root.display()), cause),
            None => self.temp_failed(cause),
        }
    }

    /// Tells the user of a case of this `kind`. Many of one kind make one note.
    pub(crate) fn note(&self, kind: &'static str, case: impl Display) {
        self.notes.add(kind, case);
    }

    /// Fails on a bad row or file, or skips it if the options say so.
    pub(crate) fn reject(&self, place: impl Display, cause: impl Display) -> Result<()> {
        if !self.options.skip_bad_rows {
            let cause = format_args!("{cause}; fix it, or pass --skip-bad-rows to leave it out");
            return Err(Error::input(place, cause));
        }
        self.note(SKIPPED, format_args!("{place}: {cause}"));
        Ok(())
    }

    /// The rows and files that were rejected, until the notes are taken.
    pub(super) fn skipped(&self) -> u64 {
        self.notes.count(SKIPPED)
    }
}
