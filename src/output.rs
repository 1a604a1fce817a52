//! Writes results to standard output and remarks to standard error.
//!
//! `println!` panics on a closed pipe, and passes a server's or a file's control characters to the
//! terminal. These functions do neither.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::anyhow;
use bytesize::ByteSize;
use cbpir_core::{
    Hash,
    keys::Signature,
    text::{escape_controls, printable},
};
use cbpir_load::Seconds;
use serde::Serialize;
use tabwriter::TabWriter;

use crate::exit::usage;

/// Writes `bytes` to standard output as they are, unless they would garble a terminal.
pub(crate) fn data(bytes: &[u8]) -> anyhow::Result<()> {
    let is_plain = |letter: char| !letter.is_control() || "\t\r\n".contains(letter);
    if io::stdout().is_terminal()
        && !str::from_utf8(bytes).is_ok_and(|text| text.chars().all(is_plain))
    {
        let size = size(bytes.len() as u64);
        return Err(usage(format!(
            "{size} of binary data would garble the terminal; add -o FILE, or redirect the output"
        )));
    }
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
    data(format!("{}\n", printable(text)).as_bytes())
}

/// Says which snapshot is the newest after a command, and whether the command made it so.
pub(crate) fn publication(is_new: bool, number: u64, snapshot: Hash) -> anyhow::Result<()> {
    line(match is_new {
        true => format!("Published snapshot {number}: {snapshot}"),
        false => format!("Unchanged, so snapshot {number} stays: {snapshot}"),
    })
}

/// The row of a summary that says who has signed a snapshot, and until when that holds.
pub(crate) fn signature(Signature { key, expires, .. }: Signature) -> Vec<String> {
    /// No later time has a date of four digits.
    const YEAR_10000: u64 = 253_402_300_800;
    let until = expires.filter(|&time| time < YEAR_10000).map(|time| {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time));
        format!(", until {time}")
    });
    vec![
        "signed".into(),
        format!("by {key}{}", until.unwrap_or_default()),
    ]
}

/// Writes `value` to standard output as one line of JSON.
pub(crate) fn json(value: &impl Serialize) -> anyhow::Result<()> {
    data(json_line(value)?.as_bytes())
}

/// `value` as one line of JSON. `serde_json` alone would leave the controls from U+007F up bare.
pub(crate) fn json_line(value: &impl Serialize) -> anyhow::Result<String> {
    let spell = |control| format!("\\u{:04x}", u32::from(control));
    Ok(escape_controls(&serde_json::to_string(value)?, spell) + "\n")
}

/// Writes `rows` to standard output in aligned columns. The first row is the heading.
pub(crate) fn table<R: AsRef<[String]>>(rows: &[R]) -> anyhow::Result<()> {
    data(aligned(rows)?.as_bytes())
}

/// The lines of a [`table`].
pub(crate) fn aligned<R: AsRef<[String]>>(rows: &[R]) -> anyhow::Result<String> {
    let mut aligned = TabWriter::new(Vec::new());
    for row in rows {
        let cells: Vec<_> = row.as_ref().iter().map(printable).collect();
        writeln!(aligned, "{}", cells.join("\t").trim_end())?;
    }
    Ok(String::from_utf8(aligned.into_inner()?)?)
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

/// A time with its unit.
pub(crate) fn time(seconds: f64) -> String {
    Seconds(seconds).to_string()
}

/// A cell under the heading "private".
pub(crate) fn privacy(is_private: bool) -> &'static str {
    if is_private { "yes" } else { "NO" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_holds_no_control_character_and_keeps_its_meaning() {
        let text = "\u{1b}[2J \u{7f} \u{9b}2J \\\u{85} é\n";
        let line = json_line(&text).unwrap();
        assert!(!line.trim_end().contains(char::is_control), "{line}");
        assert_eq!(serde_json::from_str::<String>(&line).unwrap(), text);
    }
}
