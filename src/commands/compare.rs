//! `cbpir compare`

use std::{fs, path::PathBuf};

use cbpir_compare::{Measurements, Plot, Sizes, WARNING, measure, paper_plots};
use serde_json::json;

use super::Context;
use crate::{
    args,
    exit::usage,
    output::{self, row, size, time},
    progress::{Bar, Unit},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the SVG files
    #[arg(long, value_name = "FOLDER", default_value = "plots")]
    out: PathBuf,

    /// The largest database to measure; each of the others is a quarter of the next
    #[arg(long, value_name = "SIZE", value_parser = sizes, default_value = "1GiB")]
    max_size: Sizes,

    /// Draw the paper's plots, and measure nothing
    #[arg(long, conflicts_with = "max_size")]
    formulas_only: bool,

    /// Print every point and measurement as JSON
    #[arg(long)]
    json: bool,
}

fn sizes(text: &str) -> Result<Sizes, String> {
    Sizes::up_to(args::size(text)?).map_err(|error| error.to_string())
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    // These go first, so that a folder that cannot be written is found before the long part.
    let mut plots = args.save(paper_plots())?;
    let mut measured = None;
    if !args.formulas_only {
        let bar = Bar::default();
        let shown = bar.clone();
        let progress = move |done, total| shown.show("measuring", Unit::Percent, done, Some(total));
        let outcome = measure(&args.max_size, context.scratch()?, progress).await;
        bar.clear();
        plots.extend(args.save(measured.insert(outcome?).plots())?);
    }
    if args.json {
        return output::json(&json!({ "warning": WARNING, "plots": plots, "measured": measured }));
    }
    if let Some(measured) = &measured {
        output::table(&rows(measured))?;
        output::line("")?;
        output::line(measured.setting())?;
    }
    output::line(WARNING)?;
    let (count, folder) = (plots.len(), args.out.display());
    output::line(format_args!("Wrote {count} plots to {folder}."))
}

impl Args {
    fn save(&self, plots: Vec<Plot>) -> anyhow::Result<Vec<Plot>> {
        for plot in &plots {
            let file = self.out.join(plot.name).with_extension("svg");
            let saved = fs::create_dir_all(&self.out).and_then(|()| fs::write(&file, plot.svg()));
            saved.map_err(|cause| {
                let file = file.display();
                usage(format!(
                    "cannot write {file}: {cause}; --out picks another folder"
                ))
            })?;
        }
        Ok(plots)
    }
}

fn rows(measured: &Measurements) -> Vec<Vec<String>> {
    let mut rows = vec![row![
        "database", "scheme", "private", "up", "down", "rate", "cluster", "runs", "once"
    ]];
    for database in &measured.databases {
        let bytes = size(database.bytes);
        for cost in &database.schemes {
            let stats = &cost.best;
            let (hint, took) = (size(database.hint_bytes), time(database.hint_seconds));
            let once = (stats.scheme == "simplepir").then(|| format!("hint of {hint} in {took}"));
            rows.push(row![
                bytes,
                stats.scheme,
                if stats.private { "yes" } else { "NO" },
                size(stats.upload_bytes),
                size(stats.download_bytes),
                format!("1/{:.0}", measured.rate_of(cost).recip()),
                time(stats.server_seconds),
                cost.runs,
                once.unwrap_or_default(),
            ]);
        }
        for (scheme, reason) in &database.skipped {
            rows.push(row![bytes, scheme, format!("skipped: {reason}")]);
        }
    }
    rows
}
