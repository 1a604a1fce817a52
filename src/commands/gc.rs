//! `cbpir gc`

use std::{path::PathBuf, time::Duration};

use anyhow::Context as _;
use cbpir_client::Client;
use cbpir_core::Hash;
use cbpir_store::{Collected, GcOptions, Kept, Reason};

use crate::{
    args::StoreArgs,
    context::Context,
    files,
    output::{self, size},
    progress::{Bar, Unit},
};

/// How long a coordinator may take to say what it serves.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// How many of the newest snapshots that verify to keep, at least 2
    #[arg(long, value_name = "N", default_value_t = 2)]
    keep: usize,

    /// Keep a snapshot for this long after it was replaced
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    #[arg(default_value = "1h")]
    grace: Duration,

    /// Keep what this coordinator serves, and remove nothing if it does not answer; may be repeated
    #[arg(long = "url", value_name = "URL")]
    urls: Vec<String>,

    /// The token that those coordinators ask of clients
    #[arg(long, env = "CBPIR_TOKEN", hide_env_values = true)]
    token: Option<String>,

    /// Trust the PEM certificates in this file for --url, in place of the system's
    #[arg(long, env = "CBPIR_CA", value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let store = args.store.open(&context.settings).await?;
    let mut served = Vec::new();
    for url in &args.urls {
        let snapshots = args.served_by(url).await;
        served
            .extend(snapshots.context("nothing was removed, since a coordinator did not answer")?);
    }
    let options = GcOptions {
        keep: args.keep,
        grace: args.grace,
        served,
        dry_run: args.dry_run,
    };
    let bar = Bar::default();
    let show = bar.updater();
    let progress = |done, total| show("verifying", Unit::Bytes, done, Some(total));
    let collected = store.gc(&options, progress).await?;
    bar.clear();
    match args.json {
        true => output::json(&collected),
        false => args.print(&collected),
    }
}

impl Args {
    async fn served_by(&self, url: &str) -> anyhow::Result<Vec<Hash>> {
        let mut client = Client::builder(url)
            .timeout(TIMEOUT)
            .patience(Duration::ZERO);
        if let Some(token) = &self.token {
            client = client.token(token);
        }
        if let Some(path) = &self.ca {
            client = client.ca_pem(files::read_text(path)?);
        }
        Ok(client.served_snapshots().await?)
    }

    fn print(&self, collected: &Collected) -> anyhow::Result<()> {
        let (removed, freed) = match self.dry_run {
            true => ("Would remove", "Would free"),
            false => ("Removed", "Freed"),
        };
        for each in &collected.removed {
            let (number, snapshot) = (each.number, each.snapshot);
            output::line(format_args!("{removed} snapshot {number}: {snapshot}"))?;
        }
        for Kept { published, reason } in &collected.kept {
            let (number, snapshot) = (published.number, published.snapshot);
            let why = match reason {
                Reason::Newest => "",
                Reason::Damaged => " (damaged, so it does not count; see `cbpir verify --all`)",
                Reason::Grace => " (replaced less than --grace ago)",
                Reason::Served => " (served)",
            };
            output::line(format_args!("Kept snapshot {number}: {snapshot}{why}"))?;
        }
        output::line(format_args!("{freed} {}.", size(collected.freed_bytes)))
    }
}
