//! The commands, one to a file.

mod audit;
mod build;
mod compare;
mod coordinator;
mod demo;
mod gc;
mod get;
mod load;
mod ls;
mod plan;
mod serve;
mod status;
mod verify;
mod worker;

use std::{cell::OnceCell, path::Path};

use anyhow::Context as _;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use crate::{output, settings::Settings};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Build a database, start a cluster, and retrieve from it with every scheme
    Demo(demo::Args),
    /// Pack a folder, a table or records into a store, and publish them
    Build(Box<build::Args>),
    /// Run a coordinator and its workers in one process
    Serve(serve::Args),
    /// Run a worker, which holds blocks and computes partial sums
    Worker(worker::Args),
    /// Run a coordinator, which spreads queries over workers and adds their sums
    Coordinator(coordinator::Args),
    /// Retrieve values
    Get(Box<get::Args>),
    /// List the keys, if the operator has published them
    Ls(ls::Args),
    /// Show what each scheme and shape would cost
    Plan(plan::Args),
    /// Play the curious server: try to read the index from a query
    Audit(audit::Args),
    /// Drive a cluster with real queries, check the answers and report the speed
    Load(Box<load::Args>),
    /// Redraw the paper's comparisons, and measure every scheme beside them
    Compare(compare::Args),
    /// Show a cluster's snapshots and workers
    Status(status::Args),
    /// Check a store against its hashes
    Verify(verify::Args),
    /// Remove old snapshots from a store
    Gc(gc::Args),
}

impl Command {
    pub(crate) async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => demo::run(args, context).await,
            Self::Build(args) => build::run(*args, context).await,
            Self::Serve(args) => serve::run(args, context).await,
            Self::Worker(args) => worker::run(args, context).await,
            Self::Coordinator(args) => coordinator::run(args, context).await,
            Self::Get(args) => get::run(*args).await,
            Self::Ls(args) => ls::run(args).await,
            Self::Plan(args) => plan::run(args).await,
            Self::Audit(args) => audit::run(args).await,
            Self::Load(args) => load::run(*args, context).await,
            Self::Compare(args) => compare::run(args, context).await,
            Self::Status(args) => status::run(args, context).await,
            Self::Verify(args) => verify::run(args, context).await,
            Self::Gc(args) => gc::run(args, context).await,
        }
    }

    /// Whether the command watches [`Context::stop`] and ends by itself.
    pub(crate) fn winds_down(&self) -> bool {
        matches!(
            self,
            Self::Serve(_) | Self::Worker(_) | Self::Coordinator(_) | Self::Load(_)
        )
    }
}

/// What a command runs in.
pub(crate) struct Context {
    pub(crate) settings: Settings,
    /// Cancelled by the first Ctrl-C or SIGTERM.
    pub(crate) stop: CancellationToken,
    scratch: OnceCell<TempDir>,
}

impl Context {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            stop: CancellationToken::new(),
            scratch: OnceCell::new(),
        }
    }

    /// A temporary folder that is deleted on exit, also after Ctrl-C.
    fn scratch(&self) -> anyhow::Result<&Path> {
        if let Some(folder) = self.scratch.get() {
            return Ok(folder.path());
        }
        let folder = TempDir::with_prefix("cbpir-").context("cannot make a temporary folder")?;
        Ok(self.scratch.get_or_init(|| folder).path())
    }

    /// Readies the process to be a server. Call it once all that could fail at the start has not.
    fn announce(&self, url: &str) {
        // Each connection takes a file descriptor, and the usual soft limit is only 1,024.
        let _ = rlimit::increase_nofile_limit(1 << 20);
        self.settings.start_logging();
        let _ = output::line(format_args!("listening on {url}"));
    }
}

/// Runs `work` where it does not keep Ctrl-C from being noticed.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
