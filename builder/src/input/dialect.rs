//! Works out, from its first rows, how a table was saved: its delimiter, and where its header is.

use super::{
    Format, Table,
    names::find_name,
    row::{Row, Syntax},
    text::{Text, line_end},
};
use crate::{
    Job,
    error::{Error, Result, quoted},
};

/// The first is the choice for a table of one column.
const DELIMITERS: &[u8] = b",\t;|";
const SAMPLE_ROWS: usize = 200;

/// A row of the sample that is not blank.
struct Sampled {
    row: Row,
    start: usize,
    newline: &'static str,
    /// The number of cells that are not blank.
    filled: usize,
    after_blank: bool,
}

fn sample(head: &str, syntax: Syntax) -> Vec<Sampled> {
    let (mut rows, mut row) = (Vec::new(), Row::default());
    let (mut start, mut after_blank) = (0, false);
    while rows.len() < SAMPLE_ROWS
        && let Some(length) = row.split(&head[start..], syntax)
    {
        let filled = row.cells().filter(|cell| !cell.trim().is_empty()).count();
        if filled > 0 {
            let ending = ["\r\n", "\r"]
                .into_iter()
                .find(|end| head[..start + length].ends_with(end));
            rows.push(Sampled {
                row: row.clone(),
                start,
                newline: ending.unwrap_or("\n"),
                filled,
                after_blank,
            });
        }
        (start, after_blank) = (start + length, filled == 0);
    }
    rows
}

/// The first row with all the `names`, if the rows above it could be a title.
fn header_by_name(rows: &[Sampled], names: &[&str]) -> Option<usize> {
    let is_header = |&at: &usize| {
        let cells: Vec<_> = rows[at].row.cells().collect();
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
    let is_wide = rows.iter().filter(|sampled| sampled.filled > 1).count() * 3 > rows.len();
    let is_title = |pair: &[Sampled]| {
        pair[0].row.width() == 1 || (pair[1].after_blank && pair[0].filled < pair[1].filled)
    };
    if is_wide {
        rows.windows(2).take_while(|pair| is_title(pair)).count()
    } else {
        0
    }
}

/// How the table reads with one delimiter.
struct Reading {
    syntax: Syntax,
    header_start: usize,
    /// Whether the header has the names asked for, and how many rows have its two or more cells.
    score: (bool, usize),
}

/// Whether the first delimiter in `text` has a space after it.
fn is_spaced(text: &str, syntax: Syntax) -> bool {
    let mut row = Row::default();
    row.split(text, syntax);
    row.cell(1).starts_with(' ')
}

fn try_delimiter(head: &str, table: &Table, names: &[&str], delimiter: u8) -> Reading {
    let mut syntax = Syntax {
        delimiter,
        quoting: table.quoting,
        spaced: table.delimiter.is_none(),
        newline: "\n",
    };
    let rows = sample(head, syntax);
    let named = (table.header && !names.is_empty())
        .then(|| header_by_name(&rows, names))
        .flatten();
    let header = named.unwrap_or_else(|| {
        if table.header {
            header_by_shape(&rows)
        } else {
            0
        }
    });
    let may_be_spaced = std::mem::take(&mut syntax.spaced);
    let Some(first) = rows.get(header) else {
        return Reading {
            syntax,
            header_start: 0,
            score: (false, 0),
        };
    };
    syntax.newline = first.newline;
    syntax.spaced = may_be_spaced
        && rows[header..].iter().all(|sampled| !sampled.row.tight)
        && is_spaced(&head[first.start..], syntax);
    let cells = first.row.cells().len();
    let fits = |sampled: &&Sampled| {
        cells > 1 && !sampled.row.misquoted && sampled.row.cells().len() == cells
    };
    Reading {
        syntax,
        header_start: if header > 0 { first.start } else { 0 },
        score: (named.is_some(), rows[header..].iter().filter(fits).count()),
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

/// Finds the syntax, and moves `text` past whatever is above the header.
pub(super) fn detect(text: &mut Text, table: &Table, key: &str, job: &Job) -> Result<Syntax> {
    let declared = take_sep_line(text)?;
    let given = table
        .delimiter
        .or((table.format == Some(Format::Tsv)).then_some(b'\t'))
        .or(declared);
    if given.is_some_and(|byte| !byte.is_ascii() || b"\"\r\n\0".contains(&byte)) {
        return Err(Error::Usage(
            "a delimiter is one ASCII character, and not a quote or a line break".into(),
        ));
    }
    let mut names: Vec<_> = [Some(key), table.value.as_deref()]
        .into_iter()
        .flatten()
        .collect();
    names.retain(|name| name.trim().parse::<usize>().is_err());
    let at = text.at();
    let head = text.head()?;
    let delimiters = if given.is_some() {
        given.as_slice()
    } else {
        DELIMITERS
    };
    let mut readings: Vec<_> = delimiters
        .iter()
        .map(|&delimiter| try_delimiter(head, table, &names, delimiter))
        .collect();
    readings.sort_by_key(|reading| std::cmp::Reverse(reading.score));
    readings.retain({
        let best = readings[0].score;
        move |reading| reading.score == best
    });
    // Cells hold commas far more often than tabs.
    let tabs = readings
        .iter()
        .find(|reading| reading.syntax.delimiter == b'\t' && reading.score.1 > 0);
    let best = match (tabs, &readings[..]) {
        (Some(tabs), _) => tabs,
        (None, [one, other, ..]) if one.score.1 > 0 => {
            let [one, other] = [one, other].map(|reading| char::from(reading.syntax.delimiter));
            return Err(Error::input(
                at,
                format_args!("both {one:?} and {other:?} could be the delimiter; pass --delimiter"),
            ));
        }
        _ => &readings[0],
    };
    if best.header_start > 0 {
        let title = quoted(head[..best.header_start].trim());
        text.skip(best.header_start);
        job.note(
            "skipped a title",
            format_args!("{title}; the header is {}", text.at()),
        );
    }
    if best.syntax.spaced {
        job.note(
            "read the space after each delimiter as part of it",
            "--delimiter turns that off",
        );
    }
    Ok(best.syntax)
}
