//! Splits a row of CSV or TSV into cells, as Python's `csv` module does.
//!
//! The `csv` crate is not used because it accepts any quoting and does not say what it saw. A
//! quote that is never closed would swallow the rows after it.

use memchr::{memchr, memchr3};

use super::text::line_end;

pub(super) const MAX_CELLS: usize = 1 << 16;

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

/// Why a row was not split.
pub(super) enum Unsplit {
    /// The text ends before the row does.
    Unfinished,
    /// It has more than [`MAX_CELLS`].
    TooManyCells,
}

/// The cells of one row.
#[derive(Clone, Default)]
pub(super) struct Cells {
    /// All cells, one after the other, and where in that each ends.
    text: String,
    ends: Vec<usize>,
    /// A cell is quoted, and so may hold line breaks.
    pub(super) quoted: bool,
    /// Text follows the quote that closes a cell.
    pub(super) misquoted: bool,
    /// A cell that is not quoted starts right after its delimiter, with no space between.
    pub(super) tight: bool,
}

impl Cells {
    pub(super) fn count(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..self.count()).map(|column| self.get(column))
    }

    /// A cell past the end is empty.
    pub(super) fn get(&self, column: usize) -> &str {
        let Some(&end) = self.ends.get(column) else {
            return "";
        };
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start..end]
    }

    pub(super) fn is_blank(&self) -> bool {
        self.text.trim_start().is_empty()
    }

    /// The number of cells up to the last that is not blank.
    pub(super) fn width(&self) -> usize {
        self.iter()
            .rposition(|cell| !cell.trim().is_empty())
            .map_or(0, |last| last + 1)
    }

    /// Reads the row that starts `text`, and returns its length.
    pub(super) fn split(&mut self, text: &str, syntax: Syntax) -> Result<usize, Unsplit> {
        self.text.clear();
        self.ends.clear();
        (self.quoted, self.misquoted, self.tight) = (false, false, false);
        let mut at = 0;
        while self.count() < MAX_CELLS {
            let end = self.push_cell(text, at, syntax);
            let end = end.ok_or(Unsplit::Unfinished)?;
            if text.as_bytes()[end] != syntax.delimiter {
                return Ok(end + line_end(&text[end..]).ok_or(Unsplit::Unfinished)?);
            }
            at = end + 1;
        }
        Err(Unsplit::TooManyCells)
    }

    /// Appends the cell that starts `at` bytes into `row`, and returns where it ends.
    fn push_cell(&mut self, row: &str, mut at: usize, syntax: Syntax) -> Option<usize> {
        let after_delimiter = at > 0;
        let spaced = after_delimiter && row[at..].starts_with(' ');
        at += usize::from(spaced && syntax.spaced);
        let is_quoted = syntax.quoting && row[at..].starts_with('"');
        if is_quoted {
            at += self.push_quoted(&row[at..], syntax.newline)?;
        }
        let end = at + memchr3(syntax.delimiter, b'\n', b'\r', &row.as_bytes()[at..])?;
        self.quoted |= is_quoted;
        self.misquoted |= is_quoted && !row[at..end].trim().is_empty();
        self.tight |= after_delimiter && !spaced && end > at;
        self.text.push_str(&row[at..end]);
        self.ends.push(self.text.len());
        Some(end)
    }

    /// Appends the quoted text that starts `text`, and returns its length with both quotes.
    fn push_quoted(&mut self, text: &str, newline: &str) -> Option<usize> {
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
