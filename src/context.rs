//! What a command runs in.

use std::{
    cell::{Cell, OnceCell},
    env,
    path::Path,
};

use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use crate::{
    exit::{Exit, usage},
    output,
    settings::Settings,
};

pub(crate) struct Context {
    pub(crate) settings: Settings,
    stop: OnceCell<CancellationToken>,
    scratch: OnceCell<TempDir>,
    advice: Cell<Option<&'static str>>,
}

impl Context {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            stop: OnceCell::new(),
            scratch: OnceCell::new(),
            advice: Cell::new(None),
        }
    }

    /// From now on the first Ctrl-C or SIGTERM only makes this future ready, and the command must
    /// end by itself.
    pub(crate) fn stop_request(&self) -> impl Future<Output = ()> {
        self.stop.get_or_init(CancellationToken::new).cancelled()
    }

    /// Asks the command to stop. Returns false if it does not listen.
    pub(crate) fn ask_to_stop(&self) -> bool {
        self.stop.get().inspect(|stop| stop.cancel()).is_some()
    }

    /// Tells the user this if a signal drops the command from now on.
    pub(crate) fn advise_on_interrupt(&self, advice: &'static str) {
        self.advice.set(Some(advice));
    }

    /// The outcome of a command that a signal has dropped.
    pub(crate) fn interrupted(&self) -> anyhow::Error {
        let advice = self.advice.get().map(|advice| format!("; {advice}"));
        Exit::Interrupted(advice.unwrap_or_default()).into()
    }

    /// A temporary folder that is deleted on exit, also after Ctrl-C. Its path is UTF-8, as a
    /// store's must be.
    pub(crate) fn scratch(&self) -> anyhow::Result<&Path> {
        if let Some(folder) = self.scratch.get() {
            return Ok(folder.path());
        }
        let unusable = |cause: String| {
            let parent = env::temp_dir();
            usage(format!(
                "cannot make a folder in {parent:?}: {cause}; set TMPDIR to another"
            ))
        };
        let folder =
            TempDir::with_prefix("cbpir-").map_err(|error| unusable(error.kind().to_string()))?;
        if folder.path().to_str().is_none() {
            return Err(unusable("its name is not UTF-8".into()));
        }
        Ok(self.scratch.get_or_init(|| folder).path())
    }

    /// Starts a server's log and says where it is. Call it once all that could fail at the start
    /// has not.
    pub(crate) fn announce(&self, url: &str) {
        self.settings.log.start();
        let _ = output::line(format_args!("listening on {url}"));
    }
}
