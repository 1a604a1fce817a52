//! `cbpir ls`

use anyhow::Context as _;

use crate::{args::ServerArgs, output, progress::Bar, signals::interruptible};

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
            false => keys.iter().try_for_each(output::line),
        }
    })
    .await
}
