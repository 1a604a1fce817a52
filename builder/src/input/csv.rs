//! Turns the rows of a CSV or TSV file into entries.
//!
//! Most of this file keeps a row from being lost or shifted: by a quote that was meant as text, by
//! a backslash that was meant as an escape, or by a delimiter inside a value.

use super::{
    cells::{Cells, MAX_CELLS, Syntax, Unsplit},
    columns::Columns,
    comments::Suspect,
    dialect,
    names::is_number,
    rows::Rows,
    signs::Part,
    text::{Found, Row, Text, first_line},
};
use crate::error::{Result, quoted};

const UNCLOSED: &str = "a quote is never closed (if quotes are plain text here, pass --no-quoting)";
const MISQUOTED: &str =
    "text follows a closing quote (if quotes are plain text here, pass --no-quoting)";
const COMMENT: &str = "the row looks like a comment";
const BACKSLASH: &str = "a backslash seems to escape a quote, a delimiter or a line break, but CSV \
                         has no such escapes; export it again with such cells in quotes, and \"\" \
                         for a quote inside them";

pub(super) fn read(text: &mut Text, key: &str, rows: &mut Rows) -> Result<()> {
    let input = rows.input;
    let picked = [Some(key), input.value.as_deref()].into_iter().flatten();
    let names: Vec<_> = picked.filter(|column| !is_number(column)).collect();
    if names.is_empty() && input.header.is_none() {
        let first = quoted(first_line(text.head()?));
        return Err(text.refuse(format_args!(
            "column numbers do not say whether {first} is data; pass --no-header if it is, or \
             --header if the table has a row of column names"
        )));
    }
    let syntax = dialect::detect(text, &names, rows)?;
    let (mut cells, mut reader) = (Cells::default(), None::<Reader>);
    while let Some(row) = text.next(|text| find_row(text, syntax, &mut cells))? {
        check_quotes(&row, &cells, syntax, rows)?;
        let is_header = reader.is_none() && input.header != Some(false);
        let suspect =
            Suspect::starting(row.text).filter(|mark| mark.differs_from(syntax.delimiter));
        // A header that has the names asked for is no comment, even if one is `# of items`.
        let is_named = is_header && !names.is_empty();
        if let Some(advice) = suspect
            && !is_named
            && !input.as_is
            && is_comment(&row, syntax)
        {
            let advice = format_args!("{advice}, and if not, --as-is");
            // Were it the header after all, skipping it would make a header of a row of data.
            if is_header {
                return Err(rows.refuse(row.line, format_args!("{COMMENT}; {advice}")));
            }
            rows.reject_advising(row.line, COMMENT, Some(advice))?;
        } else if cells.misquoted && is_header {
            return Err(rows.refuse(row.line, MISQUOTED));
        } else if cells.misquoted {
            rows.reject_advising(row.line, MISQUOTED, suspect)?;
        } else if let Some(reader) = &mut reader {
            reader.add(&row, &cells, suspect, rows)?;
        } else {
            let columns = Columns::new(&cells, input, key).map_err(|cause| match suspect {
                Some(advice) => rows.refuse(row.line, format_args!("{cause}; {advice}")),
                None => rows.refuse(row.line, cause),
            })?;
            let reader = reader.insert(Reader::new(columns, syntax, &row, &cells, suspect));
            if !is_header {
                reader.add(&row, &cells, suspect, rows)?;
            }
        }
    }
    match reader.and_then(|reader| reader.totals_line) {
        Some(line) => Err(rows.refuse(
            line,
            "the last row looks like a row of totals; remove it (--as-is takes it as data)",
        )),
        None => Ok(()),
    }
}

fn find_row(text: &str, syntax: Syntax, cells: &mut Cells) -> Found {
    match cells.split(text, syntax) {
        Ok(length) if cells.is_blank() => Found::Blank(length),
        Ok(length) if cells.quoted => Found::Row(length),
        Ok(length) => Found::Line(length),
        Err(Unsplit::Unfinished) if first_line(text).contains("\\\"") => {
            Found::Unfinished(BACKSLASH)
        }
        Err(Unsplit::Unfinished) => Found::Unfinished(UNCLOSED),
        Err(Unsplit::TooManyCells) => Found::Fault {
            lines_down: 0,
            cause: format!("the row is over the limit of {MAX_CELLS} columns"),
        },
    }
}

/// Whether `row` is plainly a comment. A first cell that is only `#` is a key, whatever follows.
fn is_comment(row: &Row, syntax: Syntax) -> bool {
    Suspect::plainly_starting(row.text).is_some()
        && row.text.trim_start().as_bytes().get(1) != Some(&syntax.delimiter)
}

/// Refuses quotes that may have swallowed good rows, or that were written by other rules.
fn check_quotes(row: &Row, cells: &Cells, syntax: Syntax, rows: &Rows) -> Result<()> {
    let cause = if cells.misquoted && row.text.contains("\\\"") {
        BACKSLASH
    } else if cells.misquoted && row.spans_lines {
        UNCLOSED
    } else if row.spans_lines && !rows.input.as_is && lines_are_rows(row, cells, syntax) {
        "a quoted cell spans lines that look like rows; pass --no-quoting if they are rows, \
         or --as-is if they are one cell"
    } else {
        return Ok(());
    };
    Err(rows.refuse(row.line, cause))
}

/// Whether the lines of `row` would be rows if quotes were plain text: all of one width, or most of
/// them with several cells that fit under the first.
fn lines_are_rows(row: &Row, cells: &Cells, syntax: Syntax) -> bool {
    let delimiter = char::from(syntax.delimiter);
    // In "Springfield, IL" the comma is punctuation, unless the file writes all its commas so.
    let is_punctuation =
        |after: &&str| delimiter != '\t' && !syntax.spaced && after.starts_with(' ');
    let width = |line: &str| {
        let after_delimiters = line.split(delimiter).skip(1);
        1 + after_delimiters
            .filter(|after| !is_punctuation(after))
            .count()
    };
    let mut lines = row.text.split(['\n', '\r']).filter(|line| !line.is_empty());
    let first = lines.next().map_or(0, width);
    let lines = lines.filter(|line| Suspect::plainly_starting(line).is_none());
    let fits = |line: &&str| (2..=first).contains(&width(line.trim_end_matches([delimiter, ' '])));
    let is_even = lines.clone().next().is_some() && lines.clone().all(|line| width(line) == first);
    first >= cells.count().max(2)
        && (is_even || 2 * lines.clone().filter(fits).count() > lines.count())
}

/// Reads the rows of a table whose columns are known.
struct Reader {
    columns: Columns,
    syntax: Syntax,
    /// The header or, if there is none, the first row of data.
    first: FirstRow,
    /// The cells of the first row of data, since some programs end only such rows with a delimiter.
    data_cells: Option<usize>,
    /// Whether the row before ended with a backslash.
    after_backslash: bool,
    /// The line of the row before, if it would be a row of totals at the table's end.
    totals_line: Option<u64>,
    json: Vec<u8>,
}

struct FirstRow {
    line: u64,
    /// Blank ones count too.
    cells: usize,
    suspect: Option<Suspect>,
}

impl Reader {
    fn new(
        columns: Columns,
        syntax: Syntax,
        row: &Row,
        cells: &Cells,
        suspect: Option<Suspect>,
    ) -> Self {
        Self {
            columns,
            syntax,
            first: FirstRow {
                line: row.line,
                cells: cells.count(),
                suspect,
            },
            data_cells: None,
            after_backslash: false,
            totals_line: None,
            json: Vec::new(),
        }
    }

    /// `suspect` is a comment's mark that the row starts with.
    fn add(
        &mut self,
        row: &Row,
        cells: &Cells,
        suspect: Option<Suspect>,
        rows: &mut Rows,
    ) -> Result<()> {
        let (line, input) = (row.line, rows.input);
        let has_header = input.header != Some(false);
        if has_header && !input.as_is {
            // Files that were joined have their header at each seam.
            if self.columns.is_header(cells) {
                let place = input.file.line(line);
                rows.job.tally("skipped as a repeat of the header", place);
                return Ok(());
            }
            if self.columns.is_reordered_header(cells) {
                let cause = "the row has the header's names in another order, as if two files were \
                             joined; give both the same order (--as-is takes it as data)";
                return Err(rows.refuse(line, cause));
            }
            if self.data_cells.is_none() && is_underline(cells) {
                let advice =
                    "remove it, and any count of rows at the end (--as-is takes it as data)";
                return rows.reject_advising(
                    line,
                    "the row only underlines the header",
                    Some(advice),
                );
            }
        }
        self.check_backslashes(row, cells, rows)?;
        if has_header && !self.fits_header(line, cells, rows) {
            let (columns, count) = (self.columns.names.len(), cells.count());
            let cause = format_args!("the table has {columns} columns, but this row has {count}");
            return rows.reject_advising(line, cause, suspect);
        }
        if !has_header && cells.count() != self.first.cells {
            return self.reject_other_width(line, cells, suspect, rows);
        }
        let key = cells.get(self.columns.key).trim();
        rows.check_signs(line, Part::KeyOfTable, key)?;
        let is_totals = has_header && !input.as_is && !key.is_empty() && is_totals(cells);
        self.totals_line = is_totals.then_some(line);
        match self.columns.value {
            Some(value) => rows.add_text(line, key, cells.get(value)),
            None => {
                self.columns.write_object(cells, &mut self.json);
                rows.add(line, key, &self.json)
            }
        }
    }

    /// A database's export may write `\,` for a delimiter in a cell, which makes a row too long,
    /// and `\` before a line break in a cell, which makes two rows that are too short.
    fn check_backslashes(&mut self, row: &Row, cells: &Cells, rows: &Rows) -> Result<()> {
        let ends_with_backslash = matches!(
            row.text.as_bytes(),
            [.., b'\\', b'\r', b'\n'] | [.., b'\\', b'\r' | b'\n']
        );
        let is_short = cells.count() < self.columns.names.len();
        let is_broken = is_short && (ends_with_backslash || self.after_backslash);
        self.after_backslash = ends_with_backslash;
        let is_escape = |pair: &[u8]| pair == [b'\\', self.syntax.delimiter] || pair == b"\\\"";
        let is_stretched = cells.count() > self.first.cells
            && cells.width() > self.columns.names.len()
            && row.text.as_bytes().windows(2).any(is_escape);
        if (is_broken || is_stretched) && !rows.input.as_is {
            let cause = format_args!("{BACKSLASH} (--as-is takes a backslash as text)");
            return Err(rows.refuse(row.line, cause));
        }
        Ok(())
    }

    /// Whether the cells can be trusted to be under their names. Spreadsheets leave out empty cells
    /// at the end of a row, or add some, so their number alone does not tell.
    fn fits_header(&mut self, line: u64, cells: &Cells, rows: &Rows) -> bool {
        let (count, columns) = (cells.count(), self.columns.names.len());
        let usual = self.first.cells.max(*self.data_cells.get_or_insert(count));
        let note = |kind| rows.job.tally(kind, rows.input.file.line(line));
        if count < columns {
            // A lone cell is a footer or a row that was cut off more often than it is a key.
            if count > 1 {
                note("short rows, whose last cells count as empty");
            }
            return count > 1;
        }
        if count > self.first.cells && cells.width() == columns {
            // A stray delimiter before an empty last cell shifts the others and leaves a blank one.
            if count <= usual {
                note("rows with blank cells past the last column");
            }
            return count <= usual;
        }
        count == columns || cells.width() <= columns
    }

    /// With no header, nothing says which of two widths is right, so the message names both.
    fn reject_other_width(
        &self,
        line: u64,
        cells: &Cells,
        suspect: Option<Suspect>,
        rows: &mut Rows,
    ) -> Result<()> {
        let FirstRow {
            line: first_line,
            cells: first_count,
            ..
        } = self.first;
        let count = cells.count();
        let cause = format_args!(
            "rows differ in width: line {first_line} has {first_count} columns, but this row has {count}"
        );
        let advice = match suspect.or(self.first.suspect) {
            Some(advice) => advice.to_string(),
            None => format!(
                "give every row the same columns, and put a cell that holds {:?} in quotes",
                char::from(self.syntax.delimiter)
            ),
        };
        rows.reject_advising(line, cause, Some(advice))
    }
}

/// Whether the row is dashes alone, as database shells and Markdown put under a header.
fn is_underline(cells: &Cells) -> bool {
    let is_rule = |cell: &str| cell.trim_matches([' ', '-', '=', ':', '+']).is_empty();
    cells.iter().all(is_rule) && cells.iter().any(|cell| cell.contains(['-', '=']))
}

fn is_totals(cells: &Cells) -> bool {
    let label = cells.iter().map(str::trim).find(|cell| !cell.is_empty());
    let label = label.unwrap_or_default().trim_end_matches(':');
    cells.count() > 1
        && matches!(
            label,
            "Total" | "Totals" | "TOTAL" | "Grand Total" | "Grand total"
        )
}
