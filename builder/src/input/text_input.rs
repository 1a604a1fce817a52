//! A text file as a source of entries: its options, and the choice of a reader for it.

use std::fmt;

use super::{
    InputFile, Opened,
    comments::Comments,
    csv,
    decode::Decoded,
    json, list,
    rows::Rows,
    signs::Part,
    text::{Text, first_line},
};
use crate::{
    Job,
    error::{Error, Result},
    keyed_source::{KeyedSource, Take},
};

/// A text file of rows, plain or compressed, and how to read it.
#[derive(Clone, Debug, Default)]
pub struct TextInput {
    /// Where it is.
    pub file: InputFile,
    /// Its syntax. CSV and JSON can be told apart without this.
    pub format: Option<Format>,
    /// The key's column (a name, or a number from 1), or its JSON field (a name, or a pointer).
    pub key: Option<String>,
    /// The value's column or field. Without one, the value is the row as a JSON object.
    pub value: Option<String>,
    /// Whether a row names the columns. It goes without saying if `key` or `value` is a name.
    pub header: Option<bool>,
    /// The ASCII character between cells, if it is not to be detected.
    pub delimiter: Option<u8>,
    /// Quotes are plain text, even at the start of a cell.
    pub no_quoting: bool,
    /// The WHATWG label of an encoding other than UTF-8. A byte-order mark overrides it.
    pub encoding: Option<String>,
    /// The marks that start a comment.
    pub comments: Vec<String>,
    /// Take text that looks like a mistake, such as a web page or a row of totals, as data.
    pub as_is: bool,
}

/// The syntax of a [`TextInput`].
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
    /// An IP address and host names on each line. Each name is a key, with the address as its value.
    Hosts,
}

impl KeyedSource for TextInput {
    fn read(&self, job: &Job, take: &mut Take) -> Result<()> {
        let comments = Comments::new(&self.comments)?;
        let mut opened = Opened::text(job, &self.file)?;
        let decoded = Decoded::new(&self.file, &mut opened.reader, self.encoding.as_deref())?;
        let mut text = Text::new(&self.file, decoded, comments);
        let mut rows = Rows::new(job, self, take);
        if !text.skip_blank_lines()? {
            return job.meet_empty(self, "it is empty");
        }
        rows.check_signs(text.line(), Part::FirstLine, first_line(text.head()?))?;
        self.read_rows(&mut text, &mut rows)?;
        rows.finish()?;
        drop(text);
        opened.check_unchanged(&self.file)
    }
}

impl TextInput {
    fn read_rows(&self, text: &mut Text, rows: &mut Rows) -> Result<()> {
        let has_csv_options = self.header.is_some() || self.delimiter.is_some() || self.no_quoting;
        let format = match self.format {
            Some(format) => format,
            None if has_csv_options => Format::Csv,
            None if json::opens(text.head()?) || json::is_named(&self.file) => Format::Json,
            None => Format::Csv,
        };
        let misused = |message: &str| Err(Error::Usage(message.into()));
        match (format, self.key.as_deref()) {
            (Format::Json | Format::Lines | Format::Hosts, _) if has_csv_options => misused(
                "--header, --no-header, --delimiter and --no-quoting are only for CSV and TSV",
            ),
            (Format::Lines, None) if self.value.is_none() => list::read_keys(text, rows),
            (Format::Hosts, None) if self.value.is_none() => list::read_hosts(text, rows),
            (Format::Lines | Format::Hosts, _) => {
                misused("a list has no columns; leave out --key and --value")
            }
            (_, None) => misused("say which column or field is the key, with --key"),
            (Format::Json, Some(key)) => json::read(text, key, rows),
            (Format::Csv | Format::Tsv, Some(key)) => csv::read(text, key, rows),
        }
    }
}

impl fmt::Display for TextInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.file.fmt(f)
    }
}
