//! `cbpir gc`

use std::{path::PathBuf, time::Duration};

use anyhow::Context as _;
use cbpir_client::Client;
use cbpir_core::{DatabaseName, Hash, url_of_database, wire::ProblemKind};
use cbpir_store::{Collected, GcOptions, History, Kept, Published, Reason};
use futures_util::future::try_join_all;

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

    /// How many of each database's newest snapshots that verify to keep, at least 2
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
    let databases: Vec<_> = store
        .histories()
        .await?
        .iter()
        .map(History::database)
        .collect();
    let mut asked = Vec::new();
    for url in &args.urls {
        asked.extend(
            databases
                .iter()
                .map(|&database| args.served_by(url, database)),
        );
    }
    let served = try_join_all(asked).await;
    let served = served
        .context("nothing was removed, since a coordinator did not answer")?
        .concat();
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
    async fn served_by(
        &self,
        url: &str,
        database: DatabaseName,
    ) -> anyhow::Result<Vec<(DatabaseName, Hash)>> {
        let mut client = Client::builder(url_of_database(url, database))
            .timeout(TIMEOUT)
            .patience(Duration::ZERO);
        if let Some(token) = &self.token {
            client = client.token(token);
        }
        if let Some(path) = &self.ca {
            client = client.ca_pem(files::read_text(path)?);
        }
        let is_an_answer = |kind| {
            matches!(
                kind,
                ProblemKind::UnknownDatabase | ProblemKind::BlocksUnavailable
            )
        };
        match client.served_snapshots().await {
            Ok(snapshots) => Ok(snapshots.into_iter().map(|id| (database, id)).collect()),
            // It has dropped the database, or has loaded no snapshot of it.
            Err(error) if error.problem().is_some_and(is_an_answer) => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }

    fn print(&self, collected: &Collected) -> anyhow::Result<()> {
        let (removed, freed) = match self.dry_run {
            true => ("Would remove", "Would free"),
            false => ("Removed", "Freed"),
        };
        for each in &collected.removed {
            output::line(format_args!("{removed} snapshot {}", numbered(each)))?;
        }
        for Kept { published, reason } in &collected.kept {
            let why = match reason {
                Reason::Newest => "",
                Reason::Damaged => " (damaged, so it does not count; see `cbpir verify --all`)",
                Reason::Grace => " (replaced less than --grace ago)",
                Reason::Served => " (served)",
                Reason::Rollback => " (a rollback would return to it)",
            };
            output::line(format_args!("Kept snapshot {}{why}", numbered(published)))?;
        }
        output::line(format_args!("{freed} {}.", size(collected.freed_bytes)))
    }
}

/// Such as "3 of database phones: 5f0c…".
fn numbered(published: &Published) -> String {
    let Published {
        database,
        number,
        snapshot,
        ..
    } = published;
    match database.as_str() {
        Some(_) => format!("{number} of {database}: {snapshot}"),
        None => format!("{number}: {snapshot}"),
    }
}
