//! `cbpir compare`

use std::path::{Path, PathBuf};

use cbpir_compare::{Measurements, Plot, Sizes, WARNING, measure, paper_plots};
use serde_json::json;

use crate::{
    args,
    context::Context,
    files,
    output::{self, row, size, time},
    progress::{Bar, Unit},
    signals::interruptible,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the SVG files
    #[arg(long, value_name = "FOLDER", default_value = "plots")]
    output_dir: PathBuf,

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
    files::check_output_dir(&args.output_dir)?;
    let mut measured = None;
    if !args.formulas_only {
        let bar = Bar::default();
        let show = bar.updater();
        let progress = move |done, total| show("measuring", Unit::Percent, done, Some(total));
        let outcome = measure(&args.max_size, context.scratch()?, progress).await;
        bar.clear();
        measured = Some(outcome?);
    }
    let mut plots = paper_plots();
    plots.extend(measured.iter().flat_map(Measurements::plots));
    interruptible(move || {
        // The figures took long to measure, so they are printed even if the plots cannot be saved.
        let saved = save(&plots, &args.output_dir);
        if args.json {
            let report = json!({ "warning": WARNING, "plots": plots, "measured": measured });
            return saved.and(output::json(&report));
        }
        if let Some(measured) = &measured {
            output::table(&rows(measured))?;
            output::line("")?;
            output::line(measured.conditions())?;
        }
        output::line(WARNING)?;
        saved?;
        let (count, folder) = (plots.len(), args.output_dir.display());
        output::line(format_args!("Wrote {count} plots to {folder}."))
    })
    .await
}

fn save(plots: &[Plot], folder: &Path) -> anyhow::Result<()> {
    plots.iter().try_for_each(|plot| {
        let file = Path::new(plot.name).with_extension("svg");
        files::write_in(folder, &file, plot.svg().as_bytes())
    })
}

fn rows(measured: &Measurements) -> Vec<Vec<String>> {
    let mut rows = vec![row![
        "database", "scheme", "private", "up", "down", "rate", "cluster", "runs", "once"
    ]];
    for database in &measured.databases {
        let bytes = size(database.bytes);
        for cost in &database.schemes {
            let stats = &cost.best;
            let once = cost.preparation.map(|once| {
                format!(
                    "{}, prepared in {}",
                    size(once.download_bytes),
                    time(once.seconds)
                )
            });
            rows.push(row![
                bytes,
                stats.scheme,
                output::privacy(stats.private),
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
