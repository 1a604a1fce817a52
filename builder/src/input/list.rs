//! Reads the formats that have no columns: a list of keys, and a hosts file.

use super::{
    comments::Suspect,
    rows::Rows,
    signs::{Part, is_address},
    text::{Text, find_line},
};
use crate::error::{Result, quoted};

/// Each line is a key, with an empty value.
pub(super) fn read_keys(text: &mut Text, rows: &mut Rows) -> Result<()> {
    let comments = text.comments;
    let is_blank = |line: &str| comments.strip(line).is_empty();
    let mut is_first = true;
    while let Some(row) = text.next(|text| find_line(text, is_blank))? {
        let key = comments.strip(row.text);
        if is_first {
            check_first_key(row.line, key, rows)?;
            is_first = false;
        }
        rows.add_text(row.line, key, "")?;
    }
    Ok(())
}

fn check_first_key(line: u64, key: &str, rows: &Rows) -> Result<()> {
    rows.check_signs(line, Part::FirstOfList, key)?;
    match Suspect::plainly_within(key) {
        Some(advice) if !rows.input.as_is => {
            let key = quoted(key);
            let cause =
                format_args!("{key} seems to hold a comment; {advice}, and if not, --as-is");
            Err(rows.refuse(line, cause))
        }
        _ => Ok(()),
    }
}

/// Each line is an address and its names, as in `/etc/hosts`, where any `#` starts a comment.
pub(super) fn read_hosts(text: &mut Text, rows: &mut Rows) -> Result<()> {
    fn before_hash(line: &str) -> &str {
        line.split_once('#').map_or(line, |(before, _)| before)
    }
    let comments = text.comments;
    let is_blank = |line: &str| comments.strip(before_hash(line)).is_empty();
    while let Some(row) = text.next(|text| find_line(text, is_blank))? {
        let line = comments.strip(before_hash(row.text));
        let suspect = Suspect::plainly_within(line);
        match line.split_once(char::is_whitespace) {
            Some((address, names)) if is_address(address) && suspect.is_none() => {
                for name in names.split_whitespace() {
                    rows.add_text(row.line, name, address)?;
                }
            }
            _ => {
                let cause = format_args!("{} is not an IP address and host names", quoted(line));
                rows.reject_advising(row.line, cause, suspect)?;
            }
        }
    }
    Ok(())
}
