//! What a build can read, and the readers that turn it into entries.

mod csv;
mod dialect;
mod encoding;
mod folder;
mod json;
mod names;
mod row;
mod source;
mod text;

use std::{fmt, path::PathBuf};

pub use self::source::Source;
use self::text::Text;
pub(crate) use self::{
    folder::{FoundFile, walk_folder},
    source::Opened,
    text::MAX_ROW_BYTES,
};
use crate::{
    Duplicates, Entry, Sorter,
    error::{Error, Result},
};

/// The data to build a snapshot from.
#[derive(Clone, Debug)]
pub enum Input {
    /// Every file under a folder, keyed by its relative path with `/`.
    Folder(PathBuf),
    /// Numbered records, back to back.
    Records {
        /// Where they are.
        source: Source,
        /// The bytes of each.
        record_size: u64,
    },
    /// Generated records; see [`cbpir_core::data::random_record`].
    Random {
        /// How many.
        count: u64,
        /// The bytes of each.
        record_size: u64,
        /// What they are generated from.
        seed: u64,
    },
    /// Rows of text, each with a key.
    Table(Table),
}

/// A text file of rows, plain or compressed, and how to read it. What is `None` is detected.
#[derive(Clone, Debug)]
pub struct Table {
    /// Where it is.
    pub source: Source,
    /// Its syntax.
    pub format: Option<Format>,
    /// The column (a name, or a number from 1) or JSON field of the key. Only a list needs none.
    pub key: Option<String>,
    /// The column or field of the value. Without one, the value is the row as a JSON object.
    pub value: Option<String>,
    /// Whether a row names the columns.
    pub header: bool,
    /// The ASCII character between cells.
    pub delimiter: Option<u8>,
    /// Whether a cell that starts with `"` is quoted.
    pub quoting: bool,
    /// The encoding, by its WHATWG label. A byte-order mark overrides it.
    pub encoding: Option<String>,
}

/// The syntax of a [`Table`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Cells between commas, semicolons, tabs or bars.
    Csv,
    /// Cells between tabs.
    Tsv,
    /// JSON Lines, or a JSON array of objects.
    Json,
    /// One key a line, with an empty value.
    Lines,
}

impl Table {
    /// A table with a header and quoting, and no key chosen yet.
    pub fn new(source: Source) -> Self {
        Self {
            source,
            format: None,
            key: None,
            value: None,
            header: true,
            delimiter: None,
            quoting: true,
            encoding: None,
        }
    }
}

/// A line of an input, for messages.
#[derive(Clone, Copy)]
struct At<'a>(&'a Source, u64);

impl fmt::Display for At<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} line {}", self.0, self.1)
    }
}

/// Takes the rows that a reader finds.
struct Rows<'a, 'b> {
    sorter: &'a mut Sorter<'b>,
    source: &'a Source,
    scratch: Vec<u8>,
}

impl Rows<'_, '_> {
    fn reject(&self, line: u64, cause: impl fmt::Display) -> Result<()> {
        self.sorter.job.reject(At(self.source, line), cause)
    }

    /// Adds a row whose value is JSON already.
    fn json(&mut self, line: u64, key: &str, payload: &[u8]) -> Result<()> {
        if key.trim().is_empty() {
            return self.reject(line, "the key is missing");
        }
        let size = payload.len() as u64;
        self.sorter.add(
            At(self.source, line),
            Entry {
                line,
                key,
                size,
                payload,
            },
        )
    }

    /// Adds a row whose value is text, which becomes a JSON string if it is to join an array.
    fn text(&mut self, line: u64, key: &str, value: &str) -> Result<()> {
        if self.sorter.job.options.duplicates != Duplicates::All {
            return self.json(line, key, value.as_bytes());
        }
        let mut string = std::mem::take(&mut self.scratch);
        string.clear();
        json::push_string(value, &mut string);
        let added = self.json(line, key, &string);
        self.scratch = string;
        added
    }
}

/// Adds every row of `table` to `sorter`.
pub(crate) fn read_table(table: &Table, sorter: &mut Sorter) -> Result<()> {
    let (job, source) = (sorter.job, &table.source);
    let mut opened = Opened::text(job, source)?;
    let mut text = Text::new(job, source, &mut opened.reader, table.encoding.as_deref())?;
    if text.is_blank()? {
        return Err(Error::input(source, "it is empty"));
    }
    let delimited = !table.header || table.delimiter.is_some() || !table.quoting;
    let is_json = !delimited && (json::opens(text.head()?) || json::is_named(source));
    let format = table
        .format
        .unwrap_or(if is_json { Format::Json } else { Format::Csv });
    let rows = &mut Rows {
        sorter,
        source,
        scratch: Vec::new(),
    };
    let misused = |message: &str| Err(Error::Usage(message.into()));
    match (format, table.key.as_deref()) {
        (Format::Json | Format::Lines, _) if delimited => {
            misused("--no-header, --delimiter and --no-quoting are only for CSV and TSV")
        }
        (Format::Lines, None) if table.value.is_none() => read_lines(&mut text, rows),
        (Format::Lines, _) => misused("a list has no columns; leave out --key and --value"),
        (_, None) => misused("say which column or field is the key, with --key"),
        (Format::Json, Some(key)) => json::read(&mut text, key, table.value.as_deref(), rows),
        (Format::Csv | Format::Tsv, Some(key)) => csv::read(&mut text, table, key, rows),
    }?;
    opened.check_unchanged(source)
}

fn read_lines(text: &mut Text, rows: &mut Rows) -> Result<()> {
    while let Some(line) = text.next_line()? {
        match line.fault {
            Some(fault) => rows.reject(line.number, fault)?,
            None if line.text.trim().is_empty() => {}
            None => rows.text(line.number, line.text.trim(), "")?,
        }
    }
    Ok(())
}
