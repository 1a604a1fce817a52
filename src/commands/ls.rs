//! `cbpir ls`

use std::io::{self, IsTerminal};

use anyhow::Context as _;

use crate::{args::ServerArgs, exit::usage, output, progress::Bar, signals::interruptible};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print a JSON array
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    server: ServerArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let bar = Bar::default();
    let client = args
        .server
        .builder()?
        .progress(bar.for_client(false))
        .connect()
        .await?;
    let keys = client.keys().await?;
    bar.clear();
    let mut keys =
        keys.context("the keys are not published; `cbpir build --list-keys` does that")?;
    interruptible(move || {
        keys.sort_unstable();
        match args.json {
            true => output::json(&keys),
            false if io::stdout().is_terminal() => keys.iter().try_for_each(output::line),
            false => write_exactly(&keys),
        }
    })
    .await
}

/// A program such as `cbpir get --keys-from -` needs the keys as they are, with no escapes.
fn write_exactly(keys: &[String]) -> anyhow::Result<()> {
    if let Some(key) = keys.iter().find(|key| key.contains(['\n', '\r'])) {
        return Err(usage(format!(
            "the key {key:?} has a line break, and would be read as two; pass --json"
        )));
    }
    output::data((keys.join("\n") + "\n").as_bytes())
}
