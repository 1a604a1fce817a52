//! What `build` and `update` read.

use std::path::{Path, PathBuf};

use cbpir_builder::{Folder, Format, Input, InputFile, TextInput};
use clap::ValueEnum;

use crate::{args, exit::usage, files};

const RECORDS: &str = "Numbered records";
const FOLDERS: &str = "Folders";
const TABLES: &str = "Tables and lists";

#[derive(clap::Args)]
pub(crate) struct InputArgs {
    /// A folder, a file (plain, gzip or zstd), or - for standard input
    input: Option<PathBuf>,

    /// Read the input as records of this size, which clients ask for by number
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(conflicts_with_all = ["TableArgs", "FolderArgs", "KeyArgs"])]
    record_size: Option<u64>,

    /// Generate records that add up to this size, in place of an input
    #[arg(long, value_name = "SIZE", value_parser = args::size, help_heading = RECORDS)]
    #[arg(requires = "record_size", conflicts_with_all = ["input", "TableArgs", "FolderArgs", "KeyArgs"])]
    random: Option<u64>,

    /// What the records are generated from
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = RECORDS)]
    #[arg(conflicts_with = "input")]
    seed: u64,

    #[command(flatten)]
    folder: FolderArgs,

    #[command(flatten)]
    table: TableArgs,
}

#[derive(clap::Args, Default, PartialEq)]
struct FolderArgs {
    /// Also publish hidden entries, such as .env and .git, and other stores
    #[arg(long, help_heading = FOLDERS)]
    hidden: bool,

    /// Also publish what symbolic links lead to outside the folder
    #[arg(long, help_heading = FOLDERS)]
    follow_links: bool,
}

#[derive(clap::Args, Default, PartialEq)]
struct TableArgs {
    /// The column (name, or number from 1) or JSON field (name, or pointer such as /a/b) that holds the key
    #[arg(long, value_name = "COLUMN", help_heading = TABLES)]
    key: Option<String>,

    /// The column or field that holds the value [default: the row, as JSON]
    #[arg(long, value_name = "COLUMN", requires = "key", help_heading = TABLES)]
    value: Option<String>,

    /// The syntax of the input [default: detected]
    #[arg(long, value_name = "NAME", help_heading = TABLES)]
    format: Option<FormatName>,

    /// A row names the columns [default: if --key or --value is a name]
    #[arg(long, conflicts_with = "no_header", help_heading = TABLES)]
    header: bool,

    /// The first row is data, and names no columns
    #[arg(long, help_heading = TABLES)]
    no_header: bool,

    /// The character between cells, or "tab" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter, help_heading = TABLES)]
    delimiter: Option<u8>,

    /// Read quotes as plain text
    #[arg(long, help_heading = TABLES)]
    no_quoting: bool,

    /// The text's encoding, such as windows-1252 [default: UTF-8, or as a byte-order mark says]
    #[arg(long, value_name = "NAME", help_heading = TABLES)]
    encoding: Option<String>,

    /// Skip lines that start with this, such as '#', and in a list also what follows it after a space
    #[arg(long, value_name = "MARK", allow_hyphen_values = true, help_heading = TABLES)]
    comment: Vec<String>,

    /// Take text as data even if it looks like a comment, a row of totals or another kind of file
    #[arg(long, help_heading = TABLES)]
    as_is: bool,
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
    /// An IP address and host names on each line; each name is a key
    Hosts,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character, or \"tab\""),
    }
}

impl InputArgs {
    pub(crate) fn path(&self) -> Option<&Path> {
        self.input.as_deref()
    }

    /// What to build the store at `location` from.
    pub(crate) fn input(&self, location: &str) -> anyhow::Result<Input> {
        match &self.input {
            None => Ok(self.generated()),
            Some(path) if files::is_standard(path) => self.file(InputFile::Stdin),
            Some(path) => match path.metadata() {
                Ok(found) if found.is_dir() => self.folder(path, location.as_ref()),
                Ok(_) => self.file(InputFile::Path(path.clone())),
                Err(error) => Err(usage(format!("cannot read {}: {error}", path.display()))),
            },
        }
    }

    /// The same, if any input is given.
    pub(crate) fn given(&self, location: &str) -> anyhow::Result<Option<Input>> {
        let is_given = self.input.is_some() || self.random.is_some();
        is_given.then(|| self.input(location)).transpose()
    }

    /// A list of keys at `path`, in the input's encoding and with its comments.
    pub(crate) fn key_list(&self, path: &Path) -> anyhow::Result<TextInput> {
        let (table, has_input) = (&self.table, self.input.as_deref());
        if has_input.is_none()
            && (table.key.is_some() || table.format.is_some_and(|it| it != FormatName::Lines))
        {
            return Err(usage(
                "--delete takes a list with one key a line; leave out --key and --format",
            ));
        }
        let file = match files::is_standard(path) {
            true if has_input.is_some_and(files::is_standard) => {
                return Err(usage(
                    "only one of the changes and --delete can be standard input",
                ));
            }
            true => InputFile::Stdin,
            false => InputFile::Path(path.into()),
        };
        let list = TableArgs {
            format: Some(FormatName::Lines),
            encoding: table.encoding.clone(),
            comment: table.comment.clone(),
            as_is: table.as_is,
            ..TableArgs::default()
        };
        Ok(list.input(file))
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
            return Ok(Input::Folder(Folder {
                root: path.into(),
                hidden: self.folder.hidden,
                follow_links: self.folder.follow_links,
            }));
        };
        Err(usage(format!("{} {fault}", path.display())))
    }

    fn file(&self, file: InputFile) -> anyhow::Result<Input> {
        match self.record_size {
            _ if self.folder != FolderArgs::default() => Err(usage(format!(
                "{file} is no folder; leave out --hidden and --follow-links"
            ))),
            Some(record_size) => Ok(Input::Records { file, record_size }),
            None if self.table.key.is_some() || self.table.format.is_some() => {
                Ok(Input::Text(self.table.input(file)))
            }
            None => Err(usage(format!(
                "say how to read {file}: --key COLUMN for CSV or JSON, --format lines for a list, \
                 or --record-size SIZE for records"
            ))),
        }
    }
}

impl TableArgs {
    fn input(&self, file: InputFile) -> TextInput {
        TextInput {
            file,
            format: self.format.map(|format| match format {
                FormatName::Csv => Format::Csv,
                FormatName::Tsv => Format::Tsv,
                FormatName::Json => Format::Json,
                FormatName::Lines => Format::Lines,
                FormatName::Hosts => Format::Hosts,
            }),
            key: self.key.clone(),
            value: self.value.clone(),
            header: (self.header || self.no_header).then_some(self.header),
            delimiter: self.delimiter,
            no_quoting: self.no_quoting,
            encoding: self.encoding.clone(),
            comments: self.comment.clone(),
            as_is: self.as_is,
        }
    }
}
