//! What `build` reads.

use std::path::{Path, PathBuf};

use cbpir_builder::{Format, Input, Source, Table};
use clap::ValueEnum;

use crate::{args, exit::usage, files};

const RECORDS: &str = "Numbered records";
const TABLES: &str = "Tables and lists";

#[derive(clap::Args)]
pub(crate) struct InputArgs {
    /// A folder, a file (plain, gzip or zstd), or - for standard input
    #[arg(required_unless_present = "random")]
    input: Option<PathBuf>,

    /// Read the input as records of this size, which clients ask for by number
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(conflicts_with_all = ["TableArgs", "KeyArgs"])]
    record_size: Option<u64>,

    /// Generate records that add up to this size, in place of an input
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(requires = "record_size", conflicts_with_all = ["input", "TableArgs", "KeyArgs"])]
    random: Option<u64>,

    /// What the records are generated from
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = RECORDS)]
    #[arg(conflicts_with = "input")]
    seed: u64,

    #[command(flatten)]
    table: TableArgs,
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
    #[arg(long, value_name = "NAME", help_heading = TABLES)]
    format: Option<FormatName>,

    /// The first row is data, and names no columns
    #[arg(long, help_heading = TABLES)]
    no_header: bool,

    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter, help_heading = TABLES)]
    delimiter: Option<u8>,

    /// Read quotes as plain text
    #[arg(long, help_heading = TABLES)]
    no_quoting: bool,

    /// The text's encoding, such as shift_jis [default: UTF-8, UTF-16 or Windows-1252, detected]
    #[arg(long, value_name = "NAME", help_heading = TABLES)]
    encoding: Option<String>,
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

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character, or \"tab\""),
    }
}

impl InputArgs {
    /// What to build the store at `location` from.
    pub(crate) fn input(&self, location: &str) -> anyhow::Result<Input> {
        match &self.input {
            None => Ok(self.generated()),
            Some(path) if files::is_standard(path) => self.stream(Source::Stdin),
            Some(path) => match path.metadata() {
                Ok(found) if found.is_dir() => self.folder(path, location.as_ref()),
                Ok(_) => self.stream(Source::File(path.clone())),
                Err(error) => Err(usage(format!("cannot read {}: {error}", path.display()))),
            },
        }
    }

    fn generated(&self) -> Input {
        let record_size = self.record_size.unwrap_or(0);
        Input::Random {
            count: self.random.unwrap_or(0).div_ceil(record_size.max(1)),
            record_size,
            seed: self.seed,
        }
    }

    fn folder(&self, path: &Path, store: &Path) -> anyhow::Result<Input> {
        let fault = if self.record_size.is_some() || self.table != TableArgs::default() {
            "is a folder, whose keys are its paths; options for tables and records do not apply"
        } else if store.canonicalize().ok() == Some(path.canonicalize()?) {
            // The build would refuse too, but only after the store's files were put among the user's.
            "is also the store; give --store another folder"
        } else {
            return Ok(Input::Folder(path.into()));
        };
        Err(usage(format!("{} {fault}", path.display())))
    }

    fn stream(&self, source: Source) -> anyhow::Result<Input> {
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
