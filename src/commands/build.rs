//! `cbpir build`

use std::path::PathBuf;

use cbpir_store::{
    BuildOptions, Duplicates, Format, Input, LookupCost, Progress, Source, Store, Summary, Table,
    build,
};
use clap::ValueEnum;
use serde::Serialize;

use super::{Context, blocking};
use crate::{
    args::{self, StoreArgs},
    exit::usage,
    output::{self, row, size},
    progress::{Bar, Unit},
};

const RECORDS: &str = "Numbered records";
const TABLES: &str = "Tables and lists";
const KEYS: &str = "Keys and values";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A folder, a file (plain, gzip or zstd), or - for standard input
    #[arg(required_unless_present = "random")]
    input: Option<PathBuf>,

    #[command(flatten)]
    store: StoreArgs,

    /// Also compute the hint that simplepir needs
    #[arg(long)]
    hint: bool,

    /// The size of a slot, a multiple of 4096 [default: near 32KiB]
    #[arg(long, value_name = "SIZE", value_parser = args::size)]
    slot_size: Option<u64>,

    /// The slots in a block [default: a power of two, for 32 to 64 blocks]
    #[arg(long, value_name = "N")]
    block_slots: Option<u64>,

    /// Where to sort [default: in the store's folder, or the system's for S3]
    #[arg(long, value_name = "FOLDER")]
    temp_dir: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Read the input as records of this size, which clients ask for by number
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(conflicts_with_all = ["TableArgs", "KeyArgs"])]
    record_size: Option<u64>,

    /// Generate this much of records in place of an input
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(requires = "record_size", conflicts_with_all = ["input", "TableArgs", "KeyArgs"])]
    random: Option<u64>,

    /// What the records are generated from
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with = "input", help_heading = RECORDS)]
    seed: u64,

    #[command(flatten)]
    table: TableArgs,

    #[command(flatten)]
    keys: KeyArgs,
}

#[derive(clap::Args, Default, PartialEq)]
struct TableArgs {
    /// The column (name, or number from 1) or JSON field that holds the key
    #[arg(long, value_name = "COLUMN", help_heading = TABLES)]
    key: Option<String>,

    /// The column or field that holds the value [default: the row, as JSON]
    #[arg(long, value_name = "COLUMN", requires = "key", help_heading = TABLES)]
    value: Option<String>,

    /// The syntax of the input [default: detected]
    #[arg(long, help_heading = TABLES)]
    format: Option<FormatName>,

    /// The first row is data
    #[arg(long, help_heading = TABLES)]
    no_header: bool,

    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter, help_heading = TABLES)]
    delimiter: Option<u8>,

    /// Quotes are plain text
    #[arg(long, help_heading = TABLES)]
    no_quoting: bool,

    /// Such as shift_jis [default: UTF-8, UTF-16 or Windows-1252, detected]
    #[arg(long, value_name = "NAME", help_heading = TABLES)]
    encoding: Option<String>,
}

#[derive(clap::Args)]
struct KeyArgs {
    /// Keys that differ only in case are one key
    #[arg(long, help_heading = KEYS)]
    ignore_case: bool,

    /// What to keep when a key appears twice [default: it is an error]
    #[arg(long, value_name = "WHICH", help_heading = KEYS)]
    duplicates: Option<Keep>,

    /// Publish the keys, for `cbpir ls`
    #[arg(long, help_heading = KEYS)]
    list_keys: bool,

    /// A larger value makes its row or file a bad one
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = KEYS)]
    max_value_size: Option<u64>,

    /// Count and leave out bad rows or files
    #[arg(long, help_heading = KEYS)]
    skip_bad_rows: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum FormatName {
    /// Cells between commas, semicolons, tabs or bars
    Csv,
    /// Cells between tabs
    Tsv,
    /// JSON Lines or a JSON array
    #[value(aliases = ["jsonl", "ndjson"])]
    Json,
    /// One key a line, with an empty value
    Lines,
}

#[derive(Clone, Copy, ValueEnum)]
enum Keep {
    /// The value that comes first
    First,
    /// The value that comes last
    Last,
    /// Every key gets a JSON array of its values
    All,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    summary: Summary,
    lookups: Vec<LookupCost>,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character, or \"tab\""),
    }
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (input, settings) = (args.input()?, &context.settings);
    let store = Store::create(args.store.location(settings)?, &settings.store_settings()).await?;
    let bar = Bar::default();
    let summary = build(&store, input, &args.options(), show(&bar)).await;
    bar.clear();
    let summary = summary?;
    let report = blocking(|| {
        Ok(Report {
            lookups: summary.lookup_costs(),
            summary,
        })
    })
    .await?;
    for note in &report.summary.notes {
        output::note(format_args!("note: {note}"));
    }
    if args.json {
        output::json(&report)
    } else {
        report.print()
    }
}

/// Shows a store's progress on `bar`.
pub(super) fn show(bar: &Bar) -> impl Fn(Progress) + use<> {
    let bar = bar.clone();
    move |step| bar.show(step.stage.label(), Unit::Bytes, step.done, step.total)
}

impl Args {
    fn input(&self) -> anyhow::Result<Input> {
        let source = match &self.input {
            None => {
                let record_size = self.record_size.unwrap_or(0);
                let count = self.random.unwrap_or(0).div_ceil(record_size.max(1));
                return Ok(Input::Random {
                    count,
                    record_size,
                    seed: self.seed,
                });
            }
            Some(path) if path.as_os_str() == "-" => Source::Stdin,
            Some(path) => match path.metadata() {
                Err(error) => {
                    return Err(usage(format!("cannot read {}: {error}", path.display())));
                }
                Ok(meta) if !meta.is_dir() => Source::File(path.clone()),
                Ok(_) if self.record_size.is_none() && self.table == TableArgs::default() => {
                    return Ok(Input::Folder(path.clone()));
                }
                Ok(_) => {
                    let why = "is a folder, whose keys are its paths; options for tables and records do not apply";
                    return Err(usage(format!("{} {why}", path.display())));
                }
            },
        };
        match self.record_size {
            Some(record_size) => Ok(Input::Records {
                source,
                record_size,
            }),
            None if self.table.key.is_some() || self.table.format.is_some() => {
                Ok(self.table.input(source))
            }
            None => Err(usage(format!(
                "say how to read {source}: --key COLUMN for CSV or JSON, --format lines for a list, \
                 or --record-size SIZE for records"
            ))),
        }
    }

    fn options(&self) -> BuildOptions {
        let mut options = BuildOptions::default();
        options.slot_size = self.slot_size;
        options.block_slots = self.block_slots;
        options.hint = self.hint;
        options.ignore_case = self.keys.ignore_case;
        options.duplicates = match self.keys.duplicates {
            None => Duplicates::Error,
            Some(Keep::First) => Duplicates::First,
            Some(Keep::Last) => Duplicates::Last,
            Some(Keep::All) => Duplicates::All,
        };
        options.list_keys = self.keys.list_keys;
        options.max_value_size = self.keys.max_value_size;
        options.skip_bad_rows = self.keys.skip_bad_rows;
        options.temp_dir = self.temp_dir.clone();
        options
    }
}

impl TableArgs {
    fn input(&self, source: Source) -> Input {
        let mut table = Table::new(source);
        table.format = self.format.map(|format| match format {
            FormatName::Csv => Format::Csv,
            FormatName::Tsv => Format::Tsv,
            FormatName::Json => Format::Json,
            FormatName::Lines => Format::Lines,
        });
        (table.key, table.value) = (self.key.clone(), self.value.clone());
        (table.header, table.quoting) = (!self.no_header, !self.no_quoting);
        (table.delimiter, table.encoding) = (self.delimiter, self.encoding.clone());
        Input::Table(table)
    }
}

impl Report {
    fn print(&self) -> anyhow::Result<()> {
        let Summary {
            snapshot,
            number,
            layout,
            ..
        } = &self.summary;
        let summary = &self.summary;
        output::line(match summary.published {
            true => format!("Published snapshot {number}: {snapshot}"),
            false => format!("Unchanged, so snapshot {number} stays: {snapshot}"),
        })?;
        let (slots, slot_size, blocks) =
            (layout.slots(), size(layout.slot_size()), layout.blocks());
        let padding = 100.0 * summary.padding_bytes as f64 / layout.bytes() as f64;
        let mut rows = vec![
            row!["entries", summary.entries],
            row!["size", size(layout.bytes())],
            row!["slots", format!("{slots} of {slot_size}")],
            row!["blocks", blocks],
            row!["padding", format!("{padding:.1}%")],
        ];
        if summary.skipped > 0 {
            rows.insert(1, row!["skipped", summary.skipped]);
        }
        if summary.index_bytes > 0 {
            rows.push(row![
                "index",
                format!(
                    "{}, which a client downloads once",
                    size(summary.index_bytes)
                )
            ]);
        }
        for cost in &self.lookups {
            let (up, down) = (size(cost.upload_bytes), size(cost.download_bytes));
            rows.push(row![
                "lookup",
                format!("{up} up and {down} down with {}", cost.scheme)
            ]);
            let pays = match cost.pays_after {
                _ if cost.hint_bytes == 0 => continue,
                Some(lookups) => format!("it pays from about {lookups} lookups on"),
                None => "xpir is faster here even so".into(),
            };
            rows.push(row![
                "hint",
                format!(
                    "{}, which a client downloads once; {pays}",
                    size(cost.hint_bytes)
                )
            ]);
        }
        output::table(&rows)
    }
}
