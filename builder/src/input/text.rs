//! Cuts text into rows with their line numbers, and passes over blank lines and comments.
//!
//! What makes a row is up to each reader. This file holds the text that is waiting to be cut, and
//! the limits that keep a broken input from taking all memory or running on and on.

use std::fmt::Display;

use memchr::{memchr2, memchr2_iter};

use super::{
    InputFile,
    comments::Comments,
    decode::{Decoded, Next},
};
use crate::error::{Error, Result};

/// The longest row, so that a quote that is never closed cannot pull a whole file into memory.
pub(crate) const MAX_ROW_BYTES: usize = 64 << 20;
/// The most lines between two rows. A spreadsheet can save a million empty rows, but no more.
const MAX_BLANK_LINES: u64 = if cfg!(test) { 5_000 } else { 2_000_000 };
/// The bytes of one read. Tests use few, so that every construct meets the end of a read.
const CHUNK: usize = if cfg!(test) { 61 } else { 256 << 10 };
/// How far ahead the detection of the format and the delimiter looks.
const HEAD: usize = if cfg!(test) { 1 << 10 } else { 1 << 20 };

/// The text of a row, with the line break at its end.
pub(super) struct Row<'a> {
    /// The line on which it starts, from 1.
    pub(super) line: u64,
    /// Whether it has a line break before the one at its end.
    pub(super) spans_lines: bool,
    pub(super) text: &'a str,
}

/// What a reader finds at the start of the text that it is shown.
pub(super) enum Found {
    /// A row of this many bytes.
    Row(usize),
    /// The same, for a row that is known to be one whole line. That saves counting its lines.
    Line(usize),
    /// This many bytes that hold no data.
    Blank(usize),
    /// A row that goes on past the text. The string says what is wrong if it never ends.
    Unfinished(&'static str),
    /// A fault, this many lines further down, after which no row can be told from the next.
    Fault { lines_down: u64, cause: String },
}

pub(super) struct Text<'a> {
    file: &'a InputFile,
    decoded: Decoded<'a>,
    pub(super) comments: Comments<'a>,
    /// Whether the end of the file is in `buffer`.
    at_end: bool,
    /// `buffer[start..]` has not been handed out yet, and starts on `line`.
    buffer: String,
    start: usize,
    line: u64,
}

/// The length of the first line of `text`, with its LF, CRLF or CR.
pub(super) fn line_end(text: &str) -> Option<usize> {
    let at = memchr2(b'\n', b'\r', text.as_bytes())?;
    Some(at + 1 + usize::from(text[at..].starts_with("\r\n")))
}

/// The first line of `text`, trimmed.
pub(super) fn first_line(text: &str) -> &str {
    text[..line_end(text).unwrap_or(text.len())].trim()
}

pub(super) fn count_line_breaks(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let ends_line = |&at: &usize| bytes[at] == b'\n' || bytes.get(at + 1) != Some(&b'\n');
    memchr2_iter(b'\n', b'\r', bytes).filter(ends_line).count() as u64
}

/// Finds a row that is one line. `is_blank` says whether a line holds no data.
pub(super) fn find_line(text: &str, is_blank: impl Fn(&str) -> bool) -> Found {
    match line_end(text) {
        Some(length) if is_blank(&text[..length]) => Found::Blank(length),
        Some(length) => Found::Line(length),
        None => Found::Unfinished("its line breaks are missing"),
    }
}

impl<'a> Text<'a> {
    pub(super) fn new(file: &'a InputFile, decoded: Decoded<'a>, comments: Comments<'a>) -> Self {
        Self {
            file,
            decoded,
            comments,
            at_end: false,
            buffer: String::new(),
            start: 0,
            line: 1,
        }
    }

    /// The line that comes next.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// An error about the line that comes next.
    pub(super) fn refuse(&self, cause: impl Display) -> Error {
        Error::input(self.file.line(self.line), cause)
    }

    /// The text from here on, as far as detection looks.
    pub(super) fn head(&mut self) -> Result<&str> {
        while self.rest().len() < HEAD && self.read_more()? {}
        Ok(self.rest())
    }

    pub(super) fn skip(&mut self, bytes: usize) {
        self.line += count_line_breaks(&self.buffer[self.start..self.start + bytes]);
        self.start += bytes;
    }

    /// Returns whether any text follows them.
    pub(super) fn skip_blank_lines(&mut self) -> Result<bool> {
        Ok(self.next(|_| Found::Row(0))?.is_some())
    }

    /// Skips white space, and shows the character after it.
    pub(super) fn peek(&mut self) -> Result<Option<char>> {
        self.next(|text| match text.len() - text.trim_start().len() {
            0 => Found::Row(0),
            spaces => Found::Blank(spaces),
        })?;
        Ok(self.rest().chars().next())
    }

    /// The next row. `find` is shown the text from its start, and more of it if that is not enough.
    pub(super) fn next(&mut self, mut find: impl FnMut(&str) -> Found) -> Result<Option<Row<'_>>> {
        let (first_line, mut blank_bytes) = (self.line, 0);
        loop {
            let rest = self.rest();
            if rest.is_empty() {
                match self.read_more()? {
                    true => continue,
                    false => return Ok(None),
                }
            }
            match self.find_blank_line(rest).unwrap_or_else(|| find(rest)) {
                Found::Row(length) | Found::Line(length) if length > MAX_ROW_BYTES => {
                    return Err(self.refuse("the row is over the limit of 64 MiB"));
                }
                Found::Row(length) => {
                    let line_breaks = count_line_breaks(&rest[..length]);
                    return Ok(Some(self.take(length, line_breaks)));
                }
                Found::Line(length) => return Ok(Some(self.take(length, 1))),
                Found::Blank(length) => {
                    self.skip(length);
                    blank_bytes += length;
                    if self.line - first_line > MAX_BLANK_LINES || blank_bytes > MAX_ROW_BYTES {
                        let cause = format_args!(
                            "the blank lines or comments from here on are over the limit of \
                             {MAX_BLANK_LINES} lines or 64 MiB; remove them"
                        );
                        return Err(Error::input(self.file.line(first_line), cause));
                    }
                }
                Found::Unfinished(cause) if rest.len() > MAX_ROW_BYTES => {
                    let cause = format_args!("the row is over the limit of 64 MiB, or {cause}");
                    return Err(self.refuse(cause));
                }
                Found::Unfinished(cause) => {
                    if !self.read_more()? {
                        return Err(self.refuse(cause));
                    }
                }
                Found::Fault { lines_down, cause } => {
                    return Err(Error::input(self.file.line(self.line + lines_down), cause));
                }
            }
        }
    }

    /// Finds what holds no data in any format. `None` leaves the line to the reader.
    fn find_blank_line(&self, text: &str) -> Option<Found> {
        // Files that were joined have a byte-order mark at each seam.
        if text.starts_with('\u{feff}') {
            return Some(Found::Blank('\u{feff}'.len_utf8()));
        }
        let line = text.trim_start_matches(' ');
        if line.starts_with(['\n', '\r']) {
            let is_break = |byte: &u8| matches!(byte, b'\n' | b'\r');
            let breaks = line.bytes().take_while(is_break).count();
            Some(Found::Blank(text.len() - line.len() + breaks))
        } else if line.is_empty() || self.comments.is_comment(line) {
            Some(find_line(text, |_| true))
        } else if self.comments.is_part_of_mark(line) {
            Some(Found::Unfinished("its line break is missing"))
        } else {
            None
        }
    }

    fn take(&mut self, length: usize, line_breaks: u64) -> Row<'_> {
        let row = Row {
            line: self.line,
            spans_lines: line_breaks > 1,
            text: &self.buffer[self.start..self.start + length],
        };
        self.line += line_breaks;
        self.start += length;
        row
    }

    /// The text that is waiting. A final CR is held back until it is known whether an LF follows.
    fn rest(&self) -> &str {
        let rest = &self.buffer[self.start..];
        if self.at_end {
            rest
        } else {
            rest.strip_suffix('\r').unwrap_or(rest)
        }
    }

    /// Returns whether there was more to read.
    fn read_more(&mut self) -> Result<bool> {
        if self.at_end {
            return Ok(false);
        }
        self.buffer.drain(..self.start);
        self.start = 0;
        // An unfinished row is scanned again from its start. Each read makes it four times as long,
        // so all scans together cost little more than the last. No read goes far past the limit.
        let waiting = self.buffer.len();
        let wanted = (3 * waiting).min(MAX_ROW_BYTES.saturating_sub(waiting)) + CHUNK;
        match self.decoded.append_to(&mut self.buffer, wanted)? {
            Next::MoreText => {}
            Next::End => self.end_last_line(),
            Next::Fault(cause) => {
                self.skip(self.buffer.len());
                return Err(self.refuse(cause));
            }
        }
        Ok(true)
    }

    /// DOS programs end a file with Ctrl-Z, and many programs leave out the last line break.
    fn end_last_line(&mut self) {
        self.at_end = true;
        let length = self.buffer.trim_end_matches('\u{1a}').len();
        self.buffer.truncate(length);
        if length > 0 && !self.buffer.ends_with(['\n', '\r']) {
            self.buffer.push('\n');
        }
    }
}
