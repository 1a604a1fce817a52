//! The commands, one to a file.

mod audit;
mod build;
mod compact;
mod compare;
mod completions;
mod coordinator;
mod demo;
mod drop;
mod gc;
mod get;
mod keygen;
mod load;
mod ls;
mod man;
mod plan;
mod rollback;
mod serve;
mod status;
mod update;
mod verify;
mod worker;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Build a database, start a cluster, and retrieve from it with every scheme
    Demo(demo::Args),
    /// Pack a folder, a table or records into a store, and publish them
    Build(Box<build::Args>),
    /// Add, change and delete entries, from a file of changes alone
    Update(Box<update::Args>),
    /// Merge the changes since the last build into a new base
    Compact(compact::Args),
    /// Undo the last build, update or drop
    Rollback(rollback::Args),
    /// Stop serving a named database
    Drop(drop::Args),
    /// Make a key that signs a database, or one that seals it
    Keygen(keygen::Args),
    /// Run a coordinator and its workers in one process
    Serve(serve::Args),
    /// Run a worker, which holds blocks and computes partial sums
    Worker(worker::Args),
    /// Run a coordinator, which spreads queries over workers and adds their sums
    Coordinator(coordinator::Args),
    /// Retrieve values by key or by number
    Get(Box<get::Args>),
    /// List the keys, if the operator has published them
    Ls(ls::Args),
    /// Show what each scheme and shape would cost, before any table of changes
    Plan(plan::Args),
    /// Play the curious server: try to read the index from a query
    Audit(audit::Args),
    /// Drive a cluster with real queries, check the answers and report the speed
    Load(Box<load::Args>),
    /// Redraw the CB-cPIR paper's comparisons, and measure every scheme beside them
    Compare(compare::Args),
    /// Show a cluster's snapshots and workers
    Status(status::Args),
    /// Check a store against its hashes
    Verify(verify::Args),
    /// Remove old snapshots from a store
    Gc(gc::Args),
    /// Print a script that completes commands and flags in a shell
    Completions(completions::Args),
    /// Write a man page for each command
    Man(man::Args),
}

impl Command {
    pub(crate) async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => demo::run(args, context).await,
            Self::Build(args) => build::run(*args, context).await,
            Self::Update(args) => update::run(*args, context).await,
            Self::Compact(args) => compact::run(args, context).await,
            Self::Rollback(args) => rollback::run(args, context).await,
            Self::Drop(args) => drop::run(args, context).await,
            Self::Keygen(args) => keygen::run(&args),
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
            Self::Completions(args) => completions::run(args),
            Self::Man(args) => man::run(args),
        }
    }
}
