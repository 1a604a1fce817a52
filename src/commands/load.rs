//! `cbpir load`

use std::{num::NonZeroU64, path::PathBuf, time::Duration};

use anyhow::anyhow;
use cbpir_load::{Length, Options, Pace, Progress, Report};

use crate::{
    args::{self, RetrievalArgs},
    context::Context,
    exit::usage,
    files, output,
    progress::{Bar, Unit},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A closed loop: keep this many retrievals running
    #[arg(long, value_name = "N", default_value = "4")]
    concurrency: usize,

    /// An open loop: start this many retrievals a second, and time each from when it was due
    #[arg(long, value_name = "N", conflicts_with = "concurrency")]
    rate: Option<f64>,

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

    /// Print one JSON object in place of the tables
    #[arg(long)]
    json: bool,

    /// Also write an HTML page with plots to this file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// The heading of that page
    #[arg(long, value_name = "TEXT", requires = "report")]
    title: Option<String>,

    #[command(flatten)]
    retrieval: RetrievalArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (options, bar) = (args.options()?, Bar::default());
    match &args.report {
        Some(file) if files::is_standard(file) => {
            return Err(usage(
                "--report takes a file: standard output has the figures",
            ));
        }
        Some(file) => files::check_file(file)?,
        None => {}
    }
    let server = args.retrieval.builder(options.expected_queries())?;
    let server = server.progress(bar.for_client(true));
    let show = bar.updater();
    let progress = |step: Progress| {
        show(
            step.stage.label(),
            Unit::Percent,
            step.done,
            Some(step.total),
        )
    };
    let report = cbpir_load::run(server, options, context.stop_request(), progress).await;
    bar.clear();
    let report = report?.ok_or_else(|| context.interrupted())?;

    // Neither output is lost because the other fails.
    let page = |file| files::write(file, report.page(args.title.as_deref()).as_bytes());
    let written = args.report.as_deref().map_or(Ok(()), page);
    let printed = print(&report, args.json);
    match report.failure() {
        Some(failure) => Err(anyhow!(failure)),
        None => written.and(printed),
    }
}

impl Args {
    fn options(&self) -> anyhow::Result<Options> {
        let Self {
            concurrency,
            max_in_flight,
            ..
        } = *self;
        let open = |rate| Pace::Open {
            rate,
            max_in_flight,
        };
        let pace = self.rate.map_or(Pace::Closed { concurrency }, open);
        let length = self
            .count
            .map_or(Length::Duration(self.duration), Length::Count);
        let mut options = Options::new(pace, length);
        options.mode = self.retrieval.scheme.mode()?;
        (options.warm_up, options.prepare) = (self.warm_up, self.prepare);
        (options.check_every, options.seed) = (self.check_every, self.seed);
        Ok(options)
    }
}

fn print(report: &Report, json: bool) -> anyhow::Result<()> {
    if json {
        output::json(report)?;
    } else {
        for section in report.sections() {
            output::table(&section.rows)?;
            output::line("")?;
        }
    }
    for warning in report.warnings() {
        output::note(format_args!("warning: {warning}"));
    }
    Ok(())
}
