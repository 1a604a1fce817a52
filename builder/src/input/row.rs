//! Splits a row of CSV or TSV into cells, as Python's `csv` module does.
//!
//! The `csv` crate is not used because it accepts any quoting: a quote that is never closed would
//! swallow the rows after it.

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

    pub(super) fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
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
