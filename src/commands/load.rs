//! `cbpir load`

use std::{cell::Cell, num::NonZeroU64, path::PathBuf, time::Duration};

use anyhow::anyhow;
use cbpir_load::{Allowance, Length, Limits, Options, Pace, Progress, Sweep};

use crate::{
    args::{self, RetrievalArgs},
    context::Context,
    exit::usage,
    files, output,
    progress::{Bar, Unit},
};

#[derive(clap::Args)]
#[command(mut_arg("scheme", |scheme| scheme
    .action(clap::ArgAction::Append)
    .value_delimiter(',')
    .value_name("NAME,NAME")
    .help("How to retrieve. Each scheme of a list gets runs of its own")
))]
pub(crate) struct Args {
    /// A closed loop: keep this many retrievals running
    #[arg(long, value_name = "N", default_value = "4")]
    concurrency: usize,

    /// An open loop: start this many retrievals a second, and time each from when it was due. Each
    /// rate of a list gets a run of its own
    #[arg(
        long,
        value_name = "N,N",
        value_delimiter = ',',
        conflicts_with = "concurrency"
    )]
    rate: Vec<f64>,

    /// With --rate: the most retrievals that run at once. Waiting for a place counts as latency
    #[arg(
        long,
        value_name = "N",
        default_value = "64",
        requires = "rate",
        conflicts_with = "concurrency"
    )]
    max_in_flight: usize,

    /// Start retrievals for this long
    #[arg(long, value_name = "TIME", value_parser = args::duration, default_value = "10s")]
    duration: Duration,

    /// Start this many retrievals
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    count: Option<u64>,

    /// Look up this many random entries at once, as `get --keys-from` does
    #[arg(long, value_name = "N", default_value = "1")]
    keys: NonZeroU64,

    /// The retrievals to make before the clock starts
    #[arg(long, value_name = "N", default_value = "2")]
    warm_up: u64,

    /// Make the queries before the clock starts, as far as they fit this much memory, or 1GiB
    #[arg(long, value_name = "SIZE", value_parser = args::size)]
    #[arg(num_args = 0..=1, default_missing_value = "1GiB")]
    prepare: Option<u64>,

    /// Decode and check one answer in this many
    #[arg(long, value_name = "N", default_value = "1")]
    check_every: NonZeroU64,

    /// Also compare records with those that `build --random` generates from this seed
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// Exit with 3 if the 99th percentile of a run's latency is longer than this
    #[arg(long, value_name = "TIME", value_parser = args::duration)]
    max_p99: Option<Duration>,

    /// Exit with 3 if more of a run's retrievals than this fail or never start, such as 0 or 0.5%
    #[arg(long, value_name = "N")]
    max_failed: Option<Allowance>,

    /// Print one JSON object in place of the tables
    #[arg(long)]
    json: bool,

    /// Also write an HTML page with plots to this file. With -, it goes to standard output, and the
    /// tables to standard error
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// The heading of that page
    #[arg(long, value_name = "TEXT", requires = "report")]
    title: Option<String>,

    #[command(flatten)]
    retrieval: RetrievalArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (runs, bar) = (args.runs()?, Bar::default());
    if args.json && args.is_page_on_stdout() {
        return Err(usage(
            "--json takes standard output, so give --report a file",
        ));
    }
    args.report.as_deref().map_or(Ok(()), files::check_file)?;
    // One figure for all runs, or `auto` might choose another scheme at each rate.
    let queries = runs.iter().map(Options::expected_queries).max();
    let server = args.retrieval.builder(queries.unwrap_or(1))?;
    let server = server.progress(bar.for_client(true));
    let (show, count, begun) = (bar.updater(), runs.len(), Cell::new(0));
    let progress = |run: usize, step: Progress| {
        if count > 1 && begun.replace(run + 1) == run {
            bar.clear();
            output::note(format_args!("run {} of {count}", run + 1));
        }
        show(
            step.stage.label(),
            Unit::Percent,
            step.done,
            Some(step.total),
        )
    };
    let sweep = cbpir_load::sweep(server, runs, context.stop_request(), progress).await;
    bar.clear();
    let sweep = sweep?.ok_or_else(|| context.interrupted())?;

    // Neither output is lost because the other fails.
    let page = |file| files::write(file, sweep.page(args.title.as_deref()).as_bytes());
    let written = args.report.as_deref().map_or(Ok(()), page);
    let printed = args.print(&sweep);
    match sweep.failure() {
        Some(failure) => {
            written.unwrap_or_else(|error| output::note(format_args!("warning: {error:#}")));
            Err(anyhow!(failure))
        }
        None => written.and(printed),
    }
}

impl Args {
    /// Each scheme in turn, at each rate from the lowest.
    fn runs(&self) -> anyhow::Result<Vec<Options>> {
        let Self {
            concurrency,
            max_in_flight,
            ..
        } = *self;
        let mut rates = self.rate.clone();
        rates.sort_by(f64::total_cmp);
        rates.dedup();
        let open = |&rate: &f64| Pace::Open {
            rate,
            max_in_flight,
        };
        let paces = match rates.is_empty() {
            true => vec![Pace::Closed { concurrency }],
            false => rates.iter().map(open).collect(),
        };
        let length = self
            .count
            .map_or(Length::Duration(self.duration), Length::Count);
        let mut limits = Limits::default();
        (limits.max_p99, limits.max_failed) = (self.max_p99, self.max_failed);
        let mut runs = Vec::new();
        for mode in self.retrieval.scheme.modes()? {
            runs.extend(paces.iter().map(|&pace| {
                let mut options = Options::new(pace, length);
                (options.mode, options.limits) = (mode.clone(), limits);
                (options.warm_up, options.prepare) = (self.warm_up, self.prepare);
                (options.check_every, options.seed) = (self.check_every, self.seed);
                options.keys = self.keys;
                options
            }));
        }
        Ok(runs)
    }

    fn is_page_on_stdout(&self) -> bool {
        self.report.as_deref().is_some_and(files::is_standard)
    }

    fn print(&self, sweep: &Sweep) -> anyhow::Result<()> {
        if self.json {
            output::json(sweep)?;
        } else {
            let mut lines = Vec::new();
            for section in sweep.sections() {
                let table = output::aligned(&section.rows)?;
                lines.extend(table.lines().chain([""]).map(String::from));
            }
            for line in lines.into_iter().chain(sweep.findings()) {
                match self.is_page_on_stdout() {
                    true => output::note(line),
                    false => output::line(line)?,
                }
            }
        }
        for warning in sweep.warnings() {
            output::note(format_args!("warning: {warning}"));
        }
        Ok(())
    }
}
