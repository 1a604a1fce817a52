//! What the threads of one build share: options, progress, notes and temporary files.

use std::{
    fmt::Display,
    fs::File,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use cbpir_store::{Draft, Staged, Staging};

use super::{BuildOptions, notes::Notes};
use crate::{
    Progress, Stage,
    error::{Error, Result},
};

const SKIPPED: &str = "skipped as bad";

pub(crate) type Reporter = Box<dyn Fn(Progress) + Send + Sync>;

/// What an input is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Build,
    Update,
}

pub(crate) struct Job {
    pub(crate) options: BuildOptions,
    pub(crate) purpose: Purpose,
    /// The folder of a local store.
    pub(crate) store_root: Option<PathBuf>,
    /// Where a local store takes new blobs from.
    staging: Option<Arc<Staging>>,
    temp_dir: PathBuf,
    cancelled: AtomicBool,
    progress: Reporter,
    pub(super) notes: Notes,
}

/// Stops the job's threads and removes its files when the build ends in any way.
pub(super) struct JobGuard(pub(super) Arc<Job>);

impl JobGuard {
    pub(super) fn start(
        draft: &Draft,
        options: &BuildOptions,
        purpose: Purpose,
        progress: Reporter,
    ) -> Result<Self> {
        let staging = draft.staging()?;
        let in_store = staging.as_ref().map(|staging| staging.folder().to_owned());
        // The store is the operator's, who must neither read what is sealed nor change what is signed.
        let has_key = options.signing.is_some() || options.sealer.is_some();
        let temp_dir = options.temp_dir.clone().or(in_store.filter(|_| !has_key));
        Ok(Self(Arc::new(Job {
            options: options.clone(),
            purpose,
            store_root: draft.store().folder().map(PathBuf::from),
            staging,
            temp_dir: temp_dir.unwrap_or_else(std::env::temp_dir),
            cancelled: AtomicBool::default(),
            progress,
            notes: Notes::default(),
        })))
    }
}

impl Drop for JobGuard {
    fn drop(&mut self) {
        self.0.cancelled.store(true, Ordering::Relaxed);
        if let Some(staging) = &self.0.staging {
            staging.remove();
        }
    }
}

/// Runs `work` on a thread of its own.
pub(super) async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    cbpir_store::on_thread(move || Ok(work())).await?
}

impl Job {
    /// Fails once the build has been dropped. Every long loop calls this or [`Job::report`].
    pub(crate) fn check(&self) -> Result<()> {
        match self.cancelled.load(Ordering::Relaxed) {
            false => Ok(()),
            true => Err(Error::Cancelled),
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

    /// An empty file for a blob. One that will be signed stays out of the store until it has its hash.
    pub(super) fn stage(&self) -> Result<Staged> {
        match &self.staging {
            Some(staging) if self.options.signing.is_none() => Ok(staging.new_file()?),
            Some(staging) => Ok(staging.new_file_behind(self.temp_file()?)?),
            None => Ok(self.temp_file()?.into()),
        }
    }

    pub(super) fn stage_failed(&self, cause: impl Display) -> Error {
        match &self.store_root {
            Some(root) if self.options.signing.is_none() => {
                Error::io(format_args!("write to {}", root.display()), cause)
            }
            _ => self.temp_failed(cause),
        }
    }

    /// Tells the user of something that happens once in a build.
    pub(crate) fn note(&self, topic: &'static str, detail: impl Display) {
        self.notes.add_remark(topic, detail);
    }

    /// Counts a case of this `kind`. The user is told their number, and the first few.
    pub(crate) fn tally(&self, kind: &'static str, case: impl Display) {
        self.notes.add_case(kind, case);
    }

    /// A build from an `input` with no entries is a mistake. A day with no changes is not.
    pub(crate) fn meet_empty(&self, input: impl Display, cause: &str) -> Result<()> {
        match self.purpose {
            // The notes say what was left out, which may be why.
            Purpose::Build => {
                let causes = [vec![cause.into()], self.notes.take()].concat();
                Err(Error::input(input, causes.join("; ")))
            }
            Purpose::Update => Ok(()),
        }
    }

    /// Fails on a bad row or file, or skips it if the options say so.
    pub(crate) fn reject(&self, place: impl Display, cause: impl Display) -> Result<()> {
        if !self.options.skip_bad_rows {
            let cause = format_args!("{cause}; fix it, or pass --skip-bad-rows to leave it out");
            return Err(Error::input(place, cause));
        }
        self.tally(SKIPPED, format_args!("{place}: {cause}"));
        Ok(())
    }

    /// The rows and files that were rejected, until the notes are taken.
    pub(super) fn skipped(&self) -> u64 {
        self.notes.count(SKIPPED)
    }
}
