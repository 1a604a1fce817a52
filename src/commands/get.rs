//! `cbpir get`

use std::{num::NonZeroUsize, path::PathBuf, time::Instant};

use cbpir_client::{Error, Mode, Operator, Retrieval, Stats, Target, Variant};

use super::blocking;
use crate::{
    args::{self, PlannerArgs, SchemeArgs, ServerArgs},
    exit::{Exit, usage},
    keys_file, output,
    progress::Bar,
    values::{self, Sink},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("targets").required(true))]
pub(crate) struct Args {
    /// The keys. One value is written as it is, and several as JSON Lines
    #[arg(value_name = "KEY", group = "targets")]
    keys: Vec<String>,

    /// The numbers of records, counting from 0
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

    /// Refuse a retrieval or a download larger than this
    #[arg(long, value_name = "SIZE", value_parser = args::size, default_value = "4GiB")]
    max_bytes: u64,

    #[command(flatten)]
    server: ServerArgs,

    #[command(flatten)]
    scheme: SchemeArgs,

    /// Run cbcpir on one cluster, whose operator can then read which entry you asked for
    #[arg(long)]
    allow_index_leak: bool,

    /// Run cbcpir privately, by sending half of the query to this second operator
    #[arg(long, value_name = "URL", conflicts_with = "allow_index_leak")]
    mask_url: Option<String>,

    /// The token that the second operator asks for
    #[arg(
        long,
        env = "CBPIR_MASK_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    mask_token: Option<String>,

    /// For cbcpir with several keys: send the query's first half once for all of them
    #[arg(long)]
    amortize: bool,

    #[command(flatten)]
    planner: PlannerArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let (mode, shape) = (args.mode()?, args.scheme.shape()?);
    let targets = args.targets().await?;
    let sink = args.sink(&targets)?;
    let (started, bar, is_private) = (Instant::now(), Bar::default(), mode.is_private());
    let builder = args
        .planner
        .apply(args.server.builder()?, targets.len() as u64);
    let builder = builder.mode(mode).shape(shape).max_bytes(args.max_bytes);
    let builder = builder
        .concurrency(args.concurrency)
        .progress(bar.for_client(targets.len() > 1));
    let client = builder.connect().await?;

    let outcomes = match &args.save_query {
        None => client.retrieve_many(&targets).await?,
        Some(file) => {
            let prepared = client.prepare(&targets[0]).await?;
            values::write(Some(file), &prepared.saved_query())?;
            vec![prepared.send().await?.decode()]
        }
    };
    bar.clear();
    // A plan is refused before any query is sent.
    if !is_private && !matches!(outcomes[0], Err(Error::Plan(_))) {
        output::note("warning: this was not private; the operator can read what you asked for");
    }
    let saved = args
        .stats
        .as_deref()
        .zip(total(&outcomes, started))
        .map(|(file, stats)| {
            values::write(
                Some(file),
                format!("{}\n", serde_json::json!(stats)).as_bytes(),
            )
        });
    blocking(move || deliver(sink, &targets, outcomes)).await?;
    saved.unwrap_or(Ok(()))
}

impl Args {
    fn mode(&self) -> anyhow::Result<Mode> {
        let (params, variant) = match self.scheme.mode()? {
            Mode::CbcpirLeakingIndex { params, variant } => (params, variant),
            _ if self.amortize || self.mask_url.is_some() => {
                return Err(usage(
                    "--amortize and --mask-url go with --scheme cbcpir only",
                ));
            }
            private => return Ok(private),
        };
        match &self.mask_url {
            Some(_) if self.amortize => Err(usage(
                "two operators cannot amortize: two queries with one mask show both indices",
            )),
            Some(_) if variant != Variant::Scrambled => Err(usage(format!(
                "two operators need --variant scrambled: one half of a {variant} query gives the \
                 index away"
            ))),
            Some(url) => {
                let mask = self
                    .mask_token
                    .iter()
                    .fold(Operator::new(url), Operator::token);
                Ok(Mode::CbcpirTwoOperators { params, mask })
            }
            None if !self.allow_index_leak => Err(usage(
                "cbcpir does not hide the index from one operator, who can read it from the query \
                 by linear algebra. Use --scheme auto or --mask-url to retrieve privately, or pass \
                 --allow-index-leak to go ahead anyway.",
            )),
            None if self.amortize => Ok(Mode::CbcpirAmortizedLeakingIndex { params, variant }),
            None => Ok(Mode::CbcpirLeakingIndex { params, variant }),
        }
    }

    async fn targets(&self) -> anyhow::Result<Vec<Target>> {
        let keys = match self.keys_from.clone() {
            Some(file) => blocking(move || keys_file::read(&file)).await?,
            None => self.keys.clone(),
        };
        let indices = self.index.iter().copied().map(Target::Index);
        Ok(keys.into_iter().map(Target::Key).chain(indices).collect())
    }

    fn sink(&self, targets: &[Target]) -> anyhow::Result<Sink> {
        if self.save_query.is_some() && targets.len() > 1 {
            return Err(usage("--save-query takes one key or index"));
        }
        let files = [&self.output, &self.stats, &self.save_query];
        files
            .into_iter()
            .flatten()
            .try_for_each(|file| values::check_writable(file))?;
        match &self.output_dir {
            Some(folder) => Sink::folder(folder, targets),
            None if self.json || self.keys_from.is_some() || targets.len() > 1 => {
                Ok(Sink::Lines(self.output.clone(), Vec::new()))
            }
            None => Ok(Sink::Raw(self.output.clone())),
        }
    }
}

/// The cost of all retrievals. Their stages overlap, so the total time is the clock's.
fn total(outcomes: &[Result<Retrieval, Error>], started: Instant) -> Option<Stats> {
    let mut all = outcomes.iter().flatten().map(|retrieval| &retrieval.stats);
    let mut total = all.next()?.clone();
    all.for_each(|stats| total.add(stats));
    total.total_seconds = started.elapsed().as_secs_f64();
    Some(total)
}

/// Writes every value that came back, and only then reports what did not.
fn deliver(
    mut sink: Sink,
    targets: &[Target],
    outcomes: Vec<Result<Retrieval, Error>>,
) -> anyhow::Result<()> {
    let (mut absent, mut failures) = (Vec::new(), Vec::new());
    for (target, outcome) in targets.iter().zip(outcomes) {
        let value = outcome
            .map(|retrieval| retrieval.value)
            .map_err(anyhow::Error::from);
        absent.extend(matches!(value, Ok(None)).then(|| values::name(target)));
        failures.extend(
            value
                .and_then(|value| sink.put(target, value.as_deref()))
                .err(),
        );
    }
    sink.finish()?;
    let (asked, failed) = (targets.len(), failures.len());
    match (failures.into_iter().next(), absent.as_slice()) {
        (Some(first), _) if asked == 1 => Err(first),
        (Some(first), _) => Err(first.context(format!("{failed} of {asked} retrievals failed"))),
        (None, []) => Ok(()),
        (None, [key]) => Err(Exit::NoSuchKey(format!("there is no key {key:?}")).into()),
        (None, keys) => {
            Err(Exit::NoSuchKey(format!("{} of {asked} keys are absent", keys.len())).into())
        }
    }
}
