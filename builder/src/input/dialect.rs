//! Works out, from its first rows, how a table was saved: its delimiter, and where its header is.
//!
//! The first rows are read once with each possible delimiter, and the best reading wins.

use super::{
    Format, TextInput,
    cells::{Cells, Syntax},
    comments::{Comments, Suspect},
    names::find_name,
    rows::Rows,
    text::{Text, count_line_breaks, line_end},
};
use crate::error::{Error, Result, quoted};

/// The delimiters that are detected. The first is the choice for a table of one column.
const DELIMITERS: &[u8] = b",\t;|";
/// These separate cells in some files, but are part of a cell in too many to be detected.
const UNSURE_DELIMITERS: &[u8] = b": ";
const SAMPLE_ROWS: usize = 200;

/// Finds the syntax, and moves `text` past whatever is above the header. `names` are the columns
/// that the user asked for by name.
pub(super) fn detect(text: &mut Text, names: &[&str], rows: &Rows) -> Result<Syntax> {
    let (input, job, comments) = (rows.input, rows.job, text.comments);
    let given = given_delimiter(text, input)?;
    let line = text.line();
    let sampler = Sampler {
        head: text.head()?,
        input,
        comments,
        names,
    };
    let reading = match given {
        Some(delimiter) => sampler.read_with(delimiter),
        None => sampler
            .best_reading()
            .map_err(|cause| rows.refuse(line, cause))?,
    };
    let delimiter = char::from(reading.syntax.delimiter);
    if input
        .comments
        .iter()
        .any(|mark| *mark == delimiter.to_string())
    {
        return Err(Error::Usage(format!(
            "{delimiter:?} is the delimiter, so --comment would also drop rows whose first cell \
             is empty; remove the comments from the file"
        )));
    }
    if reading.header_start > 0 {
        let title = &sampler.head[..reading.header_start];
        let header = input.file.line(line + count_line_breaks(title));
        let case = format_args!("{}; the header is {header}", quoted(title.trim()));
        job.note("skipped a title", case);
        text.skip(reading.header_start);
    }
    if reading.syntax.spaced {
        job.note(
            "read the space after each delimiter as part of it",
            "--delimiter turns that off",
        );
    }
    Ok(reading.syntax)
}

/// The delimiter that the user or the file itself names.
fn given_delimiter(text: &mut Text, input: &TextInput) -> Result<Option<u8>> {
    let declared = take_sep_line(text)?;
    let tab = (input.format == Some(Format::Tsv)).then_some(b'\t');
    match input.delimiter.or(tab).or(declared) {
        Some(b'"' | b'\r' | b'\n' | 0 | 0x80..) => Err(Error::Usage(
            "a delimiter is one ASCII character, and not a quote or a line break".into(),
        )),
        given => Ok(given),
    }
}

/// Skips the `sep=;` line that some programs write for Excel, and returns its delimiter.
fn take_sep_line(text: &mut Text) -> Result<Option<u8>> {
    let head = text.head()?;
    let length = line_end(head).unwrap_or(0);
    let line = head[..length]
        .trim_end_matches(['\r', '\n'])
        .replace('"', "");
    match line.as_bytes().split_at_checked(4) {
        Some((sep, [delimiter, padding @ ..]))
            if sep.eq_ignore_ascii_case(b"sep=")
                && padding
                    .iter()
                    .all(|byte| byte == delimiter || *byte == b' ') =>
        {
            text.skip(length);
            Ok(Some(*delimiter))
        }
        _ => Ok(None),
    }
}

/// The start of a table, and what the user said about it.
struct Sampler<'a> {
    head: &'a str,
    input: &'a TextInput,
    comments: Comments<'a>,
    names: &'a [&'a str],
}

/// A row of the sample that is not blank.
struct Sampled {
    cells: Cells,
    /// Where it starts in the head.
    start: usize,
    newline: &'static str,
    /// The number of cells that are not blank.
    filled: usize,
    after_blank: bool,
}

/// How the table reads with one delimiter.
struct Reading {
    syntax: Syntax,
    /// The bytes of the title above the header.
    header_start: usize,
    score: Score,
}

/// How well a delimiter explains the sample. The first field counts before the second.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    /// A row has all the names asked for.
    has_names: bool,
    /// The rows that have as many cells as the header, if that has more than one.
    fitting_rows: usize,
}

impl Sampler<'_> {
    fn best_reading(&self) -> Result<Reading, String> {
        let mut readings: Vec<_> = DELIMITERS
            .iter()
            .map(|&byte| self.read_with(byte))
            .collect();
        let scores = readings.iter().map(|reading| reading.score);
        let best = scores.max().unwrap_or_default();
        readings.retain(|reading| reading.score == best);
        if best.fitting_rows == 0 {
            if !best.has_names {
                self.check_single_column()?;
            }
            return Ok(readings.remove(0));
        }
        // Cells hold commas far more often than tabs, so tabs win a tie.
        let has_tabs = |reading: &Reading| reading.syntax.delimiter == b'\t';
        if readings.iter().any(has_tabs) {
            readings.retain(has_tabs);
        }
        if let [one, other, ..] = &readings[..] {
            let [one, other] = [one, other].map(|reading| char::from(reading.syntax.delimiter));
            return Err(format!(
                "both {one:?} and {other:?} could be the delimiter; pass --delimiter"
            ));
        }
        Ok(readings.remove(0))
    }

    /// When no delimiter fits, whole lines become keys. That is wrong for lines like `HASH:count`.
    fn check_single_column(&self) -> Result<(), String> {
        let is_data = |line: &&str| {
            !line.trim().is_empty()
                && !self.comments.is_comment(line)
                && Suspect::plainly_starting(line).is_none()
        };
        let lines = self.head.split(['\n', '\r']).filter(is_data);
        let lines: Vec<_> = lines.take(SAMPLE_ROWS).collect();
        let is_in_most = |&letter: &char| {
            2 * lines
                .iter()
                .filter(|line| line.trim().contains(letter))
                .count()
                > lines.len()
        };
        let candidates = DELIMITERS.iter().chain(UNSURE_DELIMITERS);
        match candidates.map(|&byte| char::from(byte)).find(is_in_most) {
            None | Some(',') => Ok(()),
            Some(letter) => Err(format!(
                "the delimiter is unclear; pass --delimiter {letter:?} if that is between the \
                 cells, or --delimiter ',' if there is only one column"
            )),
        }
    }

    fn read_with(&self, delimiter: u8) -> Reading {
        let may_be_spaced = self.input.delimiter.is_none();
        let mut syntax = Syntax {
            delimiter,
            quoting: !self.input.no_quoting,
            spaced: false,
            newline: "\n",
        };
        let rows = self.sample(Syntax {
            spaced: may_be_spaced,
            ..syntax
        });
        let (header, has_names) = match self.input.header {
            Some(false) => (0, false),
            _ => match header_by_name(&rows, self.names) {
                Some(header) => (header, true),
                None => (header_by_shape(&rows), false),
            },
        };
        let table = &rows[header..];
        let Some(first) = table.first() else {
            return Reading {
                syntax,
                header_start: 0,
                score: Score::default(),
            };
        };
        syntax.newline = first.newline;
        syntax.spaced = may_be_spaced
            && table.iter().all(|row| !row.cells.tight)
            && has_space_after_delimiter(&self.head[first.start..], syntax);
        let count = first.cells.count();
        let fits = |row: &&Sampled| count > 1 && !row.cells.misquoted && row.cells.count() == count;
        Reading {
            syntax,
            header_start: if header > 0 { first.start } else { 0 },
            score: Score {
                has_names,
                fitting_rows: table.iter().filter(fits).count(),
            },
        }
    }

    fn sample(&self, syntax: Syntax) -> Vec<Sampled> {
        let (mut rows, mut cells) = (Vec::new(), Cells::default());
        let (mut start, mut after_blank) = (0, false);
        while rows.len() < SAMPLE_ROWS {
            let rest = &self.head[start..];
            if self.comments.is_comment(rest) {
                start += line_end(rest).unwrap_or(rest.len());
                continue;
            }
            let blank = rest
                .bytes()
                .take_while(|byte| matches!(byte, b'\n' | b'\r'))
                .count();
            if blank > 0 {
                (start, after_blank) = (start + blank, true);
                continue;
            }
            let Ok(length) = cells.split(rest, syntax) else {
                break;
            };
            let filled = cells.iter().filter(|cell| !cell.trim().is_empty()).count();
            if filled > 0 {
                let ends_row = |end: &&str| rest[..length].ends_with(end);
                rows.push(Sampled {
                    cells: cells.clone(),
                    start,
                    newline: ["\r\n", "\r"].into_iter().find(ends_row).unwrap_or("\n"),
                    filled,
                    after_blank,
                });
            }
            (start, after_blank) = (start + length, filled == 0);
        }
        rows
    }
}

/// The first row with all the `names`, if the rows above it could be a title.
fn header_by_name(rows: &[Sampled], names: &[&str]) -> Option<usize> {
    if names.is_empty() {
        return None;
    }
    let is_header = |&at: &usize| {
        let cells: Vec<_> = rows[at].cells.iter().collect();
        let narrower = rows[..at]
            .iter()
            .all(|above| above.filled < rows[at].filled);
        (narrower || rows[at].after_blank)
            && names.iter().all(|name| find_name(&cells, name) != Ok(None))
    };
    let mut headers = (0..rows.len()).filter(is_header);
    let first = headers.next()?;
    // A title may be the very name of the key's column.
    let wider = headers
        .next()
        .filter(|&next| rows[first].filled == 1 && rows[next].filled > 1);
    Some(wider.unwrap_or(first))
}

/// The first row that is not a title: a lone first cell, or a narrow row above a blank one.
fn header_by_shape(rows: &[Sampled]) -> usize {
    let is_wide = rows.iter().filter(|row| row.filled > 1).count() * 3 > rows.len();
    let is_title = |pair: &[Sampled]| {
        pair[0].cells.width() == 1 || (pair[1].after_blank && pair[0].filled < pair[1].filled)
    };
    if is_wide {
        rows.windows(2).take_while(|pair| is_title(pair)).count()
    } else {
        0
    }
}

/// Whether a space follows the first delimiter of the row that starts `text`.
fn has_space_after_delimiter(text: &str, syntax: Syntax) -> bool {
    let mut cells = Cells::default();
    let _ = cells.split(text, syntax);
    cells.get(1).starts_with(' ')
}
