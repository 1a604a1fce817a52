//! Writes results to standard output and remarks to standard error.
//!
//! `println!` panics on a closed pipe, and passes a server's or a file's control characters to the
//! terminal. These functions do neither.

use std::{
    fmt::Display,
    io::{self, Write},
};

use anyhow::anyhow;
use bytesize::ByteSize;
use serde::Serialize;

/// Writes `bytes` to standard output as they are.
pub(crate) fn raw(bytes: &[u8]) -> anyhow::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(bytes)
        .and_then(|()| out.flush())
        .map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => anyhow!("the output was closed before all of it was read"),
            _ => anyhow!("cannot write the output: {error}"),
        })
}

/// Writes one line of text to standard output.
pub(crate) fn line(text: impl Display) -> anyhow::Result<()> {
    raw(format!("{}\n", printable(text)).as_bytes())
}

/// Writes `value` to standard output as one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> anyhow::Result<()> {
    raw(format!("{}\n", serde_json::to_string(value)?).as_bytes())
}

/// Writes `rows` to standard output in aligned columns. The first row is the heading.
pub(crate) fn table<R: AsRef<[String]>>(rows: &[R]) -> anyhow::Result<()> {
    let rows: Vec<Vec<_>> = rows
        .iter()
        .map(|row| row.as_ref().iter().map(printable).collect())
        .collect();
    let width = |column: usize| {
        // A row's last cell may run on, as a remark does.
        let cells = rows
            .iter()
            .filter(|row| column + 1 < row.len())
            .map(|row| &row[column]);
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    rows.iter().try_for_each(|row| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)));
        line(cells.collect::<Vec<_>>().join("  ").trim_end())
    })
}

/// A row for [`table`].
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

/// Writes one line to standard error.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// A size with its unit.
pub(crate) fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// A time with its unit, to about three digits.
pub(crate) fn time(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.2} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..100.0 => format!("{seconds:.2} s"),
        _ => format!("{seconds:.0} s"),
    }
}

fn printable(text: impl Display) -> String {
    let escape = |letter: char| match letter.is_control() {
        true => letter.escape_default().to_string(),
        false => letter.to_string(),
    };
    text.to_string().chars().map(escape).collect()
}
