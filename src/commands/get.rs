//! `cbpir get`

use std::{
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Instant,
};

use cbpir_client::{Error, Mode, Retrieval, Stats, Target};

use crate::{
    args::{PrivacyArgs, RetrievalArgs},
    exit::usage,
    files, output,
    progress::Bar,
    signals::interruptible,
    values::Sink,
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("targets").required(true))]
pub(crate) struct Args {
    /// The keys. One value is written as it is, and several as JSON Lines
    #[arg(value_name = "KEY", group = "targets")]
    keys: Vec<String>,

    /// The number of a record, counting from 0, or several with commas between them
    #[arg(long, value_name = "N", value_delimiter = ',', group = "targets")]
    index: Vec<u64>,

    /// Read keys from a file, one on each line, or from standard input for -
    #[arg(long, value_name = "FILE", group = "targets")]
    keys_from: Option<PathBuf>,

    /// Write to this file in place of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Write each value to the file in this folder that its key names
    #[arg(long, value_name = "FOLDER", conflicts_with_all = ["output", "json"])]
    output_dir: Option<PathBuf>,

    /// Write JSON Lines for one key too
    #[arg(long)]
    json: bool,

    /// Write the bytes moved and the time taken to this file, as JSON
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Write the query to this file, for `cbpir audit`
    #[arg(long, value_name = "FILE", conflicts_with = "amortize")]
    save_query: Option<PathBuf>,

    /// The retrievals that run at once
    #[arg(long, value_name = "N", default_value = "4")]
    concurrency: NonZeroUsize,

    #[command(flatten)]
    retrieval: RetrievalArgs,

    #[command(flatten)]
    privacy: PrivacyArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let mode = args.privacy.mode(&args.retrieval.scheme)?;
    let targets = args.targets().await?;
    let sink = args.sink(&targets)?;
    if args.save_query.is_some() && matches!(mode, Mode::Download) {
        return Err(usage("--scheme download sends no query to save"));
    }
    let (started, bar, is_private) = (Instant::now(), Bar::default(), mode.is_private());
    let builder = args.retrieval.builder(targets.len() as u64)?.mode(mode);
    let client = builder
        .concurrency(args.concurrency)
        .progress(bar.for_client(targets.len() > 1))
        .connect()
        .await?;

    let outcomes = match args.save_query {
        None => client.retrieve_many(&targets).await?,
        Some(file) => {
            let prepared = client.prepare(&targets[0]).await?;
            let query = prepared.saved_query();
            interruptible(move || files::write(&file, &query)).await?;
            vec![prepared.send().await.and_then(|answer| answer.decode())]
        }
    };
    bar.clear();
    if !is_private {
        output::note("warning: this was not private; the operator can read what you asked for");
    }
    let stats = args.stats.zip(total(&outcomes, started));
    interruptible(move || {
        // Neither output is lost because the other fails.
        let delivered = sink.deliver(&targets, outcomes);
        let saved = stats.map_or(Ok(()), |(file, stats)| {
            files::write(&file, output::json_line(&stats)?.as_bytes())
        });
        delivered.and(saved)
    })
    .await
}

impl Args {
    /// At least one.
    async fn targets(&self) -> anyhow::Result<Vec<Target>> {
        let keys = match self.keys_from.clone() {
            Some(file) => interruptible(move || read_keys(&file)).await?,
            None => self.keys.clone(),
        };
        let indices = self.index.iter().copied().map(Target::Index);
        Ok(keys.into_iter().map(Target::Key).chain(indices).collect())
    }

    fn sink(&self, targets: &[Target]) -> anyhow::Result<Sink> {
        if self.save_query.is_some() && targets.len() > 1 {
            return Err(usage("--save-query takes one key or index"));
        }
        for file in [&self.output, &self.stats, &self.save_query] {
            file.as_deref().map_or(Ok(()), files::check_file)?;
        }
        let file = self.output.clone().unwrap_or("-".into());
        match &self.output_dir {
            Some(folder) => Sink::folder(folder, targets),
            None if self.json || self.keys_from.is_some() || targets.len() > 1 => {
                Ok(Sink::Lines(file, String::new()))
            }
            None => Ok(Sink::Raw(file)),
        }
    }
}

/// The lines of `file` that are not blank.
fn read_keys(file: &Path) -> anyhow::Result<Vec<String>> {
    let text = files::read_text(file)?;
    let lines = text.split(['\r', '\n']);
    let keys = lines.filter(|line| !line.trim().is_empty());
    match keys.map(String::from).collect::<Vec<_>>() {
        keys if keys.is_empty() => Err(usage(format!("{file:?} holds no key"))),
        keys => Ok(keys),
    }
}

/// The cost of all lookups. What no stage accounts for, such as connecting, counts as setup.
fn total(outcomes: &[Result<Retrieval, Error>], started: Instant) -> Option<Stats> {
    let mut all = outcomes.iter().flatten().map(|retrieval| &retrieval.stats);
    let mut total = all.next()?.clone();
    all.for_each(|stats| total.add(stats));
    let rest = (started.elapsed().as_secs_f64() - total.total_seconds).max(0.0);
    total.setup_seconds += rest;
    total.total_seconds += rest;
    Some(total)
}
