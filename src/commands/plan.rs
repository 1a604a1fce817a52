//! `cbpir plan`

use std::num::{NonZeroU32, NonZeroU64};

use cbpir_client::{Mode, Params, ShapeChoice};
use cbpir_core::{
    SchemeSpec,
    format::{BuiltWith, record_layout},
    plan::{Candidate, Capacity, Plan, Planner},
    schemes::packed::Batch,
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

    /// Price a lookup of this many keys at once. With --records, as if built with --batch
    #[arg(long, value_name = "N", default_value = "1")]
    keys: NonZeroU64,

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
    /// Traffic, work and time are for all of them.
    keys: u64,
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
    retrievals: u64,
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
        None => args.server.builder()?.connect().await?.planner().await,
        Some((count, record_size)) => {
            let mut options = BuiltWith::sizes(args.slot_size, args.block_slots);
            options
                .prepare
                .insert(Batch::NOUN.into(), args.keys.get() > 1);
            let layout = record_layout(count, record_size, &options).map_err(usage)?;
            let workers = args.workers.map_or(1, NonZeroU32::get);
            Planner::fully_prepared(layout, Capacity::unlimited(workers, layout.blocks()))
        }
    };
    planner.expected_queries = args.planner.expected_queries.unwrap_or(1);
    planner.keys = args.keys.get();
    planner.bandwidth = args.planner.bandwidth;
    planner.max_bytes = args.planner.max_bytes;
    let report = Report::new(&planner, args.params);
    if args.json {
        output::json(&report)
    } else {
        report.print(&planner)
    }
}

impl Row {
    fn new(candidate: &Candidate, chosen: Option<&Candidate>, planner: &Planner) -> Self {
        let (capacity, retrievals) = (&planner.capacity, candidate.retrievals);
        let (strategy, plan) = (&candidate.strategy, candidate.strategy.plan());
        let is_same = |other: &Candidate| {
            let shapes = [plan, other.strategy.plan()].map(|plan| plan.map(Plan::shape));
            other.strategy.name() == strategy.name() && shapes[0] == shapes[1]
        };
        Self {
            scheme: strategy.name(),
            private: plan.is_none_or(|plan| plan.scheme().is_private()),
            chosen: chosen.is_some_and(is_same),
            retrievals,
            rounds: plan.map_or(0, |plan| plan.rounds().len()),
            group: plan.map_or(0, |plan| plan.shape().group),
            dims: plan.map_or(Vec::new(), |plan| plan.shape().dims.clone()),
            upload_bytes: strategy.upload_bytes().saturating_mul(retrievals),
            download_bytes: strategy.download_bytes().saturating_mul(retrievals),
            setup_bytes: candidate.setup_bytes,
            work_seconds: plan.map_or(0.0, Plan::work_seconds) * retrievals as f64,
            coordinator_bytes: plan.map_or(0, |plan| plan.coordinator_bytes(capacity)),
            worker_bytes: plan.map_or(0, |plan| {
                plan.worker_bytes(capacity.share_blocks, plan.parts(capacity))
            }),
            expected_seconds: candidate.seconds * planner.keys as f64,
        }
    }
}

impl Report {
    fn new(planner: &Planner, params: Params) -> Self {
        let chosen = planner.private(&ShapeChoice::Best).ok();
        let batch = Mode::Batch.spec().filter(|_| planner.keys > 1);
        let schemes = SchemeSpec::all(params).into_iter().chain(batch);
        let queries = schemes.map(|scheme| (scheme.name(), planner.candidates(scheme)));
        let download = (
            Mode::Download.name(),
            planner.download().map(|one| vec![one]),
        );
        let (mut candidates, mut unavailable) = (Vec::new(), Vec::new());
        for (name, found) in queries.chain([download]) {
            let row = |candidate| Row::new(&candidate, chosen.as_ref(), planner);
            match found {
                Ok(found) => candidates.extend(found.into_iter().map(row)),
                Err(reason) => unavailable.push(format!("no {name}: {reason}")),
            }
        }
        Self {
            database_bytes: planner.layout.bytes(),
            keys: planner.keys,
            candidates,
            unavailable,
        }
    }

    fn print(&self, planner: &Planner) -> anyhow::Result<()> {
        let layout = &planner.layout;
        output::line(format_args!(
            "{} in {} slots and {} blocks; workers: {}; keys: {}; expected queries: {}; link: {}/s",
            size(layout.bytes()),
            layout.slots(),
            layout.blocks(),
            planner.capacity.workers,
            planner.keys,
            planner.expected_queries.max(planner.keys),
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
