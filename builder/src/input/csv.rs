//! Turns the rows of a CSV or TSV file into entries.

use std::{cell::OnceCell, collections::HashSet};

use super::{
    At, Rows, Table, dialect,
    json::push_string,
    names::find_column,
    row::{MAX_CELLS, Row},
    text::{Text, line_end},
};
use crate::error::{Error, Result, quoted};

const UNCLOSED: &str = "a quote is never closed (if quotes are plain text here, pass --no-quoting)";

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
            false => (1..=first.cells().len())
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
        let mut seen = HashSet::new();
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
            first_cells: first.cells().len(),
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
        let (cells, columns) = (row.cells().len(), self.names.len());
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
            _ if row.is_blank() => {}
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
