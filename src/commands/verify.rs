//! `cbpir verify`

use anyhow::ensure;
use cbpir_store::{Published, Verified};
use serde::Serialize;

use crate::{
    args::StoreArgs,
    context::Context,
    output::{self, size},
    progress::{Bar, Unit},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Check every published snapshot, and not only the newest
    #[arg(long)]
    all: bool,

    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    published: Published,
    #[serde(flatten)]
    verified: Verified,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let store = args.store.open(&context.settings).await?;
    let mut snapshots = store.published().await?;
    ensure!(
        !snapshots.is_empty(),
        "the store has no snapshot; `cbpir build` publishes one"
    );
    if !args.all {
        snapshots.drain(..snapshots.len() - 1);
    }
    let mut reports = Vec::new();
    for published in snapshots {
        let bar = Bar::default();
        let show = bar.updater();
        let progress = |done, total| show("verifying", Unit::Bytes, done, Some(total));
        let verified = store.verify(published.snapshot, progress).await?;
        reports.push(Report {
            published,
            verified,
        });
    }
    if args.json {
        output::json(&reports)?;
    } else {
        reports.iter().try_for_each(Report::print)?;
    }
    ensure!(
        reports
            .iter()
            .all(|report| report.verified.problems.is_empty()),
        "the store is damaged; delete the damaged objects and build the same input again"
    );
    Ok(())
}

impl Report {
    fn print(&self) -> anyhow::Result<()> {
        let (number, snapshot) = (self.published.number, self.published.snapshot);
        let (bytes, problems) = (size(self.verified.bytes), &self.verified.problems);
        let state = match problems.is_empty() {
            true => "sound",
            false => "DAMAGED",
        };
        output::line(format_args!(
            "Snapshot {number} ({bytes}) is {state}: {snapshot}"
        ))?;
        problems
            .iter()
            .try_for_each(|problem| output::line(format_args!("  {problem}")))
    }
}
