//! The command line. Each command parses its arguments, calls a library and prints.

mod args;
mod commands;
mod context;
mod exit;
mod files;
mod output;
mod progress;
mod settings;
mod signals;
mod values;

use std::{ffi::OsString, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::Context as _;
use cbpir_core::Simd;
use clap::{CommandFactory, FromArgMatches, Parser};
use tokio::runtime::Runtime;

use crate::{commands::Command, context::Context, settings::Settings};

/// How long a blocked thread may hold up the exit.
const SHUTDOWN: Duration = Duration::from_secs(1);

/// Private information retrieval: fetch one entry of a database without its operator learning which
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// A TOML file of settings for servers and stores, which CBPIR_* variables and flags override
    #[arg(
        long,
        global = true,
        env = "CBPIR_CONFIG",
        value_name = "FILE",
        help_heading = "Settings"
    )]
    config: Option<PathBuf>,

    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    let check = |word: OsString| args::refuse_key_text("the command line", &word.to_string_lossy());
    if let Err(error) = std::env::args_os().try_for_each(check) {
        return exit::report(Err(error));
    }
    let matches = without_empty_variables(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    exit::report(run(cli))
}

/// An empty variable counts as unset, for a flag as for a setting. A key to trust that went missing
/// must not turn verifying off, so that one is an error.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let unless_empty = |arg: clap::Arg| match arg.get_env().and_then(std::env::var_os) {
        Some(value) if value.is_empty() && arg.get_id() != "trust" => arg.env(None),
        _ => arg,
    };
    command
        .mut_args(unless_empty)
        .mut_subcommands(without_empty_variables)
}

fn run(cli: Cli) -> anyhow::Result<()> {
    Simd::from_env().map_err(exit::usage)?;
    let context = Context::new(Settings::load(cli.config.as_deref())?);
    // Each connection takes a file descriptor, and the usual soft limit is only 1,024.
    let _ = rlimit::increase_nofile_limit(1 << 20);
    let runtime = Runtime::new().context("cannot start threads")?;
    let outcome = runtime.block_on(signals::supervise(cli.command.run(&context), &context));
    // The context's scratch folder goes last, when no task writes to it any more.
    runtime.shutdown_timeout(SHUTDOWN);
    outcome
}
