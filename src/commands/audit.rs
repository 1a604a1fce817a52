//! `cbpir audit`

use std::path::{Path, PathBuf};

use cbpir_core::{
    Mode, SchemeSpec,
    audit::{self, Finding, MAX_QUERY_BYTES, SavedAudit, Subject, Trial},
    msgpack,
    schemes::cbcpir::{LARGE_FILE_BYTES, Params, TableRow, Variant, table_1},
    wire::SavedQuery,
};
use clap::builder::PossibleValuesParser;
use serde_json::json;

use crate::{
    exit::usage,
    files,
    output::{self, row, size, time},
    signals::interruptible,
};

const NO_PROOF: &str =
    "Finding nothing is no proof of privacy: it says only that these attacks failed.";
const STILL_LEAKS: &str =
    "Do not rely on this: with enough columns, one operator reads every cbcpir index.";
const ONE_HALF: &str = "Unless this is one half of a --mask-url retrieval, it is not private.";
const NOT_LEVELS: &str = "These work factors are not security levels: the linear attack reads the \
                          index from every set (see `cbpir audit`).";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A query saved by `cbpir get --save-query` [default: make queries for random columns]
    #[arg(value_name = "FILE", conflicts_with_all = ["fresh", "table"])]
    query: Option<PathBuf>,

    #[command(flatten)]
    fresh: Fresh,

    /// Compute Table 1 of the CB-cPIR paper from its formulas
    #[arg(long, conflicts_with = "fresh")]
    table: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(id = "fresh")]
struct Fresh {
    /// Audit only this scheme
    #[arg(long, value_name = "NAME", value_parser = scheme_names())]
    scheme: Option<String>,

    /// Audit only cbcpir, with these parameters [default: p32]
    #[arg(long, value_name = "NAME")]
    params: Option<Params>,

    /// Audit only this variant of cbcpir: scrambled, beta or hhw
    #[arg(long, value_name = "NAME")]
    variant: Option<Variant>,

    /// The columns that a query chooses from [default: enough for every attack]
    #[arg(long, value_name = "N")]
    columns: Option<u64>,
}

fn scheme_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        (Mode::each_way(Params::default()).iter()).filter_map(|mode| Some(mode.spec()?.name())),
    )
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    interruptible(move || match (&args.query, args.json) {
        (Some(file), true) => {
            let saved = saved(file)?;
            output::json(&json!({ "saved": saved, "note": caveat(saved.scheme) }))
        }
        (Some(file), false) => print_saved(&saved(file)?),
        (None, true) if args.table => {
            output::json(&json!({ "table": table_1(), "note": NOT_LEVELS }))
        }
        (None, false) if args.table => print_table(&table_1()),
        (None, true) => {
            let trials = args.fresh.trials()?.collect::<anyhow::Result<Vec<_>>>()?;
            let note =
                format!("{NO_PROOF} With enough columns, one operator reads every cbcpir index.");
            output::json(&json!({ "trials": trials, "note": note }))
        }
        (None, false) => {
            args.fresh
                .trials()?
                .try_for_each(|trial| print_trial(&trial?))?;
            output::line(NO_PROOF)
        }
    })
    .await
}

impl Fresh {
    /// Checks every trial's arguments now, and runs each when it is asked for.
    fn trials(&self) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Trial>>> {
        let narrowed = self.params.is_some() || self.variant.is_some();
        let mut subjects = Subject::all(self.params.unwrap_or_default());
        if let Some(name) = &self.scheme {
            subjects.retain(|subject| subject.spec.name() == name);
        }
        if narrowed {
            let is_asked_for = |variant| self.variant.is_none_or(|only| only == variant);
            subjects.retain(|subject| subject.variant.is_some_and(is_asked_for));
        }
        if let (Some(other), []) = (&self.scheme, &subjects[..]) {
            return Err(usage(format!(
                "--params and --variant are for cbcpir, not {other}"
            )));
        }
        for subject in &subjects {
            subject.columns(self.columns).map_err(usage)?;
        }
        Ok(subjects
            .into_iter()
            .map(|subject| Ok(subject.trial(self.columns)?)))
    }
}

fn saved(file: &Path) -> anyhow::Result<SavedAudit> {
    let bytes = files::read(file, MAX_QUERY_BYTES)?;
    let refuse = |reason: String| {
        usage(format!(
            "{file:?} is not a query from `cbpir get --save-query`: {reason}"
        ))
    };
    let query: SavedQuery = msgpack::decode(&bytes).map_err(|error| refuse(error.to_string()))?;
    drop(bytes);
    audit::saved(query).map_err(|error| refuse(error.to_string()))
}

fn print_findings(findings: &[Finding]) -> anyhow::Result<()> {
    let mut rows = vec![row!["", "attack", "on", "time", "result"]];
    let row = |f: &Finding| row!["", f.attack, f.view, time(f.seconds), f.verdict];
    rows.extend(findings.iter().map(row));
    output::table(&rows)
}

fn print_trial(trial: &Trial) -> anyhow::Result<()> {
    let variant = trial.variant.map(|variant| format!(" {variant}"));
    output::line(format_args!(
        "{}{}: asked for column {} of {}",
        trial.scheme,
        variant.unwrap_or_default(),
        trial.asked,
        trial.round.columns
    ))?;
    print_findings(&trial.round.findings)?;
    if trial.round.found() == Some(trial.asked) {
        output::line("  LEAK: one operator reads the index from this query.")?;
    } else if !trial.scheme.is_private() {
        output::line(format_args!("  {STILL_LEAKS}"))?;
    }
    output::line("")
}

fn print_saved(audit: &SavedAudit) -> anyhow::Result<()> {
    for (number, round) in (1..).zip(&audit.rounds) {
        let (scheme, columns) = (audit.scheme, round.columns);
        output::line(format_args!("{scheme}, round {number}: {columns} columns"))?;
        print_findings(&round.findings)?;
        output::line("")?;
    }
    match &audit.slots {
        Some(slots) if audit.shape.group == 1 => output::line(format_args!(
            "LEAK: this query retrieves slot {}.",
            slots.start
        )),
        Some(slots) => output::line(format_args!(
            "LEAK: this query retrieves slots {} to {}.",
            slots.start,
            slots.end - 1
        )),
        None if audit.rounds.iter().any(|round| round.found().is_some()) => {
            output::line("LEAK: each column found is one digit of the index.")
        }
        None => output::line(caveat(audit.scheme)),
    }
}

/// What finding nothing in a saved query does not show.
fn caveat(scheme: SchemeSpec) -> String {
    if scheme.is_private() {
        NO_PROOF.into()
    } else if scheme.may_be_split() {
        format!("{NO_PROOF} {ONE_HALF}")
    } else {
        STILL_LEAKS.into()
    }
}

fn print_table(table: &[TableRow]) -> anyhow::Result<()> {
    let mut rows = vec![row![
        "params",
        "δ",
        "rate",
        "reached",
        "information sets",
        "modified subquery",
        "subspace"
    ]];
    let bits = |computed: f64, paper: f64| format!("{computed:.1} ({paper})");
    rows.extend(table.iter().map(|row| {
        let (computed, paper) = (row.computed, row.paper);
        row![
            row.params,
            row.params.delta(),
            format!(
                "1/{:.0} (1/{:.0})",
                computed.rate.recip(),
                paper.rate.recip()
            ),
            format!("1/{:.2}", row.reached_rate.recip()),
            bits(computed.information_set_bits, paper.information_set_bits),
            bits(
                computed.modified_subquery_bits,
                paper.modified_subquery_bits
            ),
            bits(computed.subspace_bits, paper.subspace_bits),
        ]
    }));
    output::table(&rows)?;
    let file = size(LARGE_FILE_BYTES);
    [
        "",
        "The paper's figures are in brackets. Work factors are in bits.",
        &format!("\"reached\" is the rate of the download of one file of {file}, with packing."),
        "The modified subquery attack costs (q − 1)^h. Here h is always rounded up; the paper varies.",
        NOT_LEVELS,
    ]
    .iter()
    .try_for_each(output::line)
}
