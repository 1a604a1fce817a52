//! Reads CSV and TSV.
//!
//! Cells are split as Python's `csv` module splits them. The `csv` crate is not used because it
//! accepts any quoting: a quote that is never closed would swallow the rows after it.

use std::cell::OnceCell;

use memchr::{memchr, memchr3};

use super::{
    At, Rows, Table,
    dialect::{self, find_column},
    json::push_string,
    text::{Text, line_end},
};
use crate::error::{Error, Result, quoted};

const MAX_CELLS: usize = 1 << 16;
const UNCLOSED: &str = "a quote is never closed (if quotes are plain text here, pass --no-quoting)";

/// How rows are written.
#[derive(Clone, Copy)]
pub(super) struct Syntax {
    pub(super) delimiter: u8,
    pub(super) quoting: bool,
    /// A space after a delimiter belongs to the delimiter.
    pub(super) spaced: bool,
    /// What ends the file's rows. Inside a cell it becomes LF, as it was before the file was saved.
    pub(super) newline: &'static str,
}

/// The cells of one row.
#[derive(Clone, Default)]
pub(super) struct Row {
    text: String,
    ends: Vec<usize>,
    /// Text follows the quote that closes a cell.
    pub(super) misquoted: bool,
    /// A cell that is not quoted starts right after its delimiter.
    pub(super) tight: bool,
}

impl Row {
    pub(super) fn cells(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..self.ends.len()).map(|column| self.cell(column))
    }

    /// A cell past the end is empty.
    pub(super) fn cell(&self, column: usize) -> &str {
        let start = column
            .checked_sub(1)
            .and_then(|before| self.ends.get(before));
        self.ends
            .get(column)
            .map_or("", |&end| &self.text[*start.unwrap_or(&0)..end])
    }

    /// The number of cells up to the last that is not blank.
    pub(super) fn width(&self) -> usize {
        self.cells()
            .rposition(|cell| !cell.trim().is_empty())
            .map_or(0, |last| last + 1)
    }

    /// Reads the row that starts `text`, and returns its length if it ends there.
    pub(super) fn split(&mut self, text: &str, syntax: Syntax) -> Option<usize> {
        self.text.clear();
        self.ends.clear();
        (self.misquoted, self.tight) = (false, false);
        let mut at = 0;
        loop {
            let after_delimiter = at > 0;
            let spaced = after_delimiter && text[at..].starts_with(' ');
            at += usize::from(spaced && syntax.spaced);
            let is_quoted = syntax.quoting && text[at..].starts_with('"');
            if is_quoted {
                at += self.unquote(&text[at..], syntax.newline)?;
            }
            let end = at + memchr3(syntax.delimiter, b'\n', b'\r', &text.as_bytes()[at..])?;
            self.misquoted |= is_quoted && !text[at..end].trim().is_empty();
            self.tight |= after_delimiter && !spaced && end > at;
            self.text.push_str(&text[at..end]);
            // Whatever lies past the limit joins one last cell, which no header can have.
            self.ends.truncate(MAX_CELLS);
            self.ends.push(self.text.len());
            if text.as_bytes()[end] != syntax.delimiter {
                return Some(end + line_end(&text[end..])?);
            }
            at = end + 1;
        }
    }

    /// Appends the quoted cell that starts `text`, and returns its length with both quotes.
    fn unquote(&mut self, text: &str, newline: &str) -> Option<usize> {
        let mut at = 1;
        loop {
            let end = at + memchr(b'"', &text.as_bytes()[at..])?;
            match &text[at..end] {
                run if run.contains('\r') => self.text.push_str(&run.replace(newline, "\n")),
                run => self.text.push_str(run),
            }
            if *text.as_bytes().get(end + 1)? != b'"' {
                return Some(end + 1);
            }
            self.text.push('"');
            at = end + 2;
        }
    }
}

/// What the first row says about the others.
struct Columns {
    /// Trimmed. Without a header they are the numbers from 1.
    names: Vec<String>,
    key: usize,
    value: Option<usize>,
    /// `"name":` for each column.
    labels: Vec<Vec<u8>>,
    /// The cells of the first row, blank ones too.
    first_cells: usize,
    /// Those of the first row of data, since some programs end only such rows with a delimiter.
    data_cells: OnceCell<usize>,
}

impl Columns {
    fn new(first: &Row, table: &Table, key: &str) -> Result<Self, String> {
        let names: Vec<String> = match table.header {
            true => first
                .cells()
                .take(first.width())
                .map(|name| name.trim().into())
                .collect(),
            false => (1..=first.ends.len())
                .map(|number| number.to_string())
                .collect(),
        };
        if names.len() > MAX_CELLS {
            return Err(format!("it has over {MAX_CELLS} columns"));
        }
        let key = find_column(&names, key)?;
        let value = table
            .value
            .as_deref()
            .map(|value| find_column(&names, value))
            .transpose()?;
        let mut labels = Vec::new();
        let mut seen = std::collections::HashSet::new();
        for (number, name) in (1..).zip(&names) {
            let name = if name.is_empty() {
                format!("{number}")
            } else {
                name.clone()
            };
            let mut label = Vec::new();
            push_string(&name, &mut label);
            label.push(b':');
            labels.push(label);
            if value.is_none() && !seen.insert(name.clone()) {
                return Err(format!(
                    "two columns are named {}; rename one, or pass --value",
                    quoted(&name)
                ));
            }
        }
        Ok(Self {
            names,
            key,
            value,
            labels,
            first_cells: first.ends.len(),
            data_cells: OnceCell::new(),
        })
    }

    /// Writes `row` as a JSON object of strings. A column with no name appears only where it has text.
    fn object(&self, row: &Row, json: &mut Vec<u8>) {
        json.clear();
        for (column, label) in self.labels.iter().enumerate() {
            let cell = row.cell(column);
            if !(cell.is_empty() && self.names[column].is_empty()) {
                json.push(if json.is_empty() { b'{' } else { b',' });
                json.extend_from_slice(label);
                push_string(cell, json);
            }
        }
        json.push(b'}');
    }

    fn add(&self, line: u64, row: &Row, json: &mut Vec<u8>, rows: &mut Rows) -> Result<()> {
        let (cells, columns) = (row.ends.len(), self.names.len());
        // A lone cell is a footer or a row that was cut off more often than it is a key.
        if (cells == 1 && columns > 1) || (cells > columns && row.width() > columns) {
            let cause = format_args!(
                "the table has {columns} columns, but this row has {}",
                row.width()
            );
            return rows.reject(line, cause);
        }
        // A stray delimiter before an empty last cell shifts the others and leaves a blank surplus.
        let usual = self.first_cells.max(*self.data_cells.get_or_init(|| cells));
        if cells > self.first_cells && row.width() == columns {
            if cells > usual {
                let cause =
                    format_args!("the table has {columns} columns, but this row has {cells}");
                return rows.reject(line, cause);
            }
            rows.sorter.job.note(
                "rows with blank cells past the last column",
                At(rows.source, line),
            );
        }
        let key = row.cell(self.key);
        if cells < columns && !key.trim().is_empty() {
            rows.sorter.job.note(
                "short rows, whose last cells count as empty",
                At(rows.source, line),
            );
        }
        match self.value {
            Some(value) => rows.text(line, key, row.cell(value)),
            None => {
                self.object(row, json);
                rows.json(line, key, json)
            }
        }
    }
}

pub(super) fn read(text: &mut Text, table: &Table, key: &str, rows: &mut Rows) -> Result<()> {
    let (job, source) = (rows.sorter.job, rows.source);
    let syntax = dialect::detect(text, table, key, job)?;
    let (mut row, mut json, mut columns) = (Row::default(), Vec::new(), None::<Columns>);
    while let Some(piece) = text.next(UNCLOSED, |text| row.split(text, syntax))? {
        let line = piece.number;
        let fatal = |cause: &str| Error::input(At(source, line), cause);
        let fault = match (row.misquoted, piece.fault) {
            // The quote may have swallowed good rows, so this cannot be skipped as one bad row.
            (true, _) if line_end(piece.text) != Some(piece.text.len()) => {
                return Err(fatal(UNCLOSED));
            }
            (true, None) => Some(
                "text follows a closing quote (if quotes are plain text here, pass --no-quoting)"
                    .into(),
            ),
            (_, fault) => fault,
        };
        match (&columns, fault) {
            (None, Some(fault)) if table.header => return Err(fatal(&fault)),
            (_, Some(fault)) => rows.reject(line, fault)?,
            _ if row.text.trim().is_empty() => {}
            (Some(columns), None) => columns.add(line, &row, &mut json, rows)?,
            (None, None) => {
                let found =
                    columns.insert(Columns::new(&row, table, key).map_err(|cause| fatal(&cause))?);
                if found.names.len() == 1 && table.delimiter.is_none() {
                    job.note(
                        "read as a single column",
                        "if it has more, pass --delimiter",
                    );
                }
                if !table.header {
                    found.add(line, &row, &mut json, rows)?;
                }
            }
        }
    }
    Ok(())
}
