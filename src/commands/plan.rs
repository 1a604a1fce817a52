//! `cbpir plan`

use std::num::NonZeroU32;

use cbpir_client::{Params, ShapeChoice};
use cbpir_core::{
    HintPlan, SchemeSpec,
    data::record_layout,
    plan::{Candidate, Capacity, HintOffer, Planner},
};
use serde::Serialize;

use crate::{
    args::{self, PlannerArgs, ServerArgs},
    exit::usage,
    output::{self, row, size, time},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Plan for this many records, with no data and no cluster [default: plan for the server]
    #[arg(long, value_name = "N", requires = "record_size")]
    records: Option<u64>,

    /// The size of each record
    #[arg(long, value_name = "SIZE", value_parser = args::size, requires = "records")]
    record_size: Option<u64>,

    /// The size of a slot [default: as `cbpir build` chooses]
    #[arg(long, value_name = "SIZE", value_parser = args::size, requires = "records")]
    slot_size: Option<u64>,

    /// The slots in a block [default: as `cbpir build` chooses]
    #[arg(long, value_name = "N", requires = "records")]
    block_slots: Option<u64>,

    /// The single-threaded workers to assume [default: 1]
    #[arg(long, value_name = "N", requires = "records")]
    workers: Option<NonZeroU32>,

    /// The parameters to show cbcpir with
    #[arg(long, value_name = "NAME", default_value_t)]
    params: Params,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    server: ServerArgs,

    #[command(flatten)]
    planner: PlannerArgs,
}

#[derive(Serialize)]
struct Report {
    database_bytes: u64,
    download_all_seconds: f64,
    candidates: Vec<Row>,
    /// For each scheme that has no candidate, why.
    unavailable: Vec<String>,
}

#[derive(Serialize)]
struct Row {
    scheme: &'static str,
    private: bool,
    /// Whether `--scheme auto` picks it.
    chosen: bool,
    rounds: usize,
    group: u64,
    dims: Vec<u64>,
    upload_bytes: u64,
    download_bytes: u64,
    setup_bytes: u64,
    work_seconds: f64,
    coordinator_bytes: u64,
    worker_bytes: u64,
    expected_seconds: f64,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let mut planner = match args.records.zip(args.record_size) {
        None => args.server.builder()?.connect().await?.planner().await?,
        Some((count, record_size)) => {
            let layout = record_layout(count, record_size, args.slot_size, args.block_slots)
                .map_err(usage)?;
            let workers = args.workers.map_or(1, NonZeroU32::get);
            let mut planner = Planner::new(layout, Capacity::unlimited(workers, layout.blocks()));
            let hint = HintPlan::new(&layout).ok();
            planner.hint = hint.map(|hint| HintOffer::new(hint.shape().clone(), false));
            planner
        }
    };
    planner.expected_queries = args.planner.expected_queries.unwrap_or(1);
    planner.bandwidth = args.planner.bandwidth;
    let report = Report::new(&planner, args.params);
    if args.json {
        output::json(&report)
    } else {
        report.print(&planner)
    }
}

impl Report {
    fn new(planner: &Planner, params: Params) -> Self {
        let chosen = planner.private(&ShapeChoice::Best).ok();
        let row = |Candidate {
                       plan,
                       setup_bytes,
                       seconds,
                       ..
                   }| Row {
            scheme: plan.scheme().name(),
            private: plan.scheme().is_private(),
            chosen: chosen.as_ref().is_some_and(|chosen| {
                (chosen.plan.scheme(), chosen.plan.shape()) == (plan.scheme(), plan.shape())
            }),
            rounds: plan.rounds().len(),
            group: plan.shape().group,
            dims: plan.shape().dims.clone(),
            upload_bytes: plan.upload_bytes(),
            download_bytes: plan.download_bytes(),
            setup_bytes,
            work_seconds: plan.work_seconds(),
            coordinator_bytes: plan.coordinator_bytes(&planner.capacity),
            worker_bytes: plan
                .worker_bytes(planner.capacity.share_blocks, plan.parts(&planner.capacity)),
            expected_seconds: seconds,
        };
        let (mut candidates, mut unavailable) = (Vec::new(), Vec::new());
        for scheme in SchemeSpec::all(params) {
            match planner.candidates(scheme) {
                Ok(found) => candidates.extend(found.into_iter().map(row)),
                Err(reason) => unavailable.push(format!("no {}: {reason}", scheme.name())),
            }
        }
        let (database_bytes, download_all_seconds) =
            (planner.layout.bytes(), planner.download_all_seconds());
        Self {
            database_bytes,
            download_all_seconds,
            candidates,
            unavailable,
        }
    }

    fn print(&self, planner: &Planner) -> anyhow::Result<()> {
        let layout = &planner.layout;
        output::line(format_args!(
            "{} in {} slots and {} blocks; workers: {}; expected queries: {}; link: {}/s",
            size(layout.bytes()),
            layout.slots(),
            layout.blocks(),
            planner.capacity.workers,
            planner.expected_queries,
            size(planner.bandwidth)
        ))?;
        output::line("")?;
        let mut rows = vec![row![
            "",
            "scheme",
            "private",
            "dims",
            "group",
            "up",
            "down",
            "once",
            "work",
            "coordinator",
            "worker",
            "time"
        ]];
        rows.extend(self.candidates.iter().map(|candidate| {
            let dims: Vec<_> = candidate.dims.iter().map(u64::to_string).collect();
            row![
                if candidate.chosen { "*" } else { "" },
                candidate.scheme,
                output::privacy(candidate.private),
                dims.join(","),
                candidate.group,
                size(candidate.upload_bytes),
                size(candidate.download_bytes),
                size(candidate.setup_bytes),
                time(candidate.work_seconds),
                size(candidate.coordinator_bytes),
                size(candidate.worker_bytes),
                time(candidate.expected_seconds),
            ]
        }));
        let (all, seconds) = (size(self.database_bytes), time(self.download_all_seconds));
        rows.push(row![
            "",
            "download all",
            "yes",
            "-",
            "-",
            "-",
            "-",
            all,
            "-",
            "-",
            "-",
            seconds
        ]);
        output::table(&rows)?;
        output::line("")?;
        output::line(
            "* is what --scheme auto picks. \"once\" is a download that later queries reuse.",
        )?;
        output::line(
            "\"work\" (on one core) and \"time\" are estimates; \"coordinator\" and \"worker\" are session memory.",
        )?;
        self.unavailable.iter().try_for_each(output::line)
    }
}
