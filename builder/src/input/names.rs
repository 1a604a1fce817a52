//! Finds the column or the field that a user named.

use cbpir_core::format::KeyRule;

use crate::error::quoted;

/// Whether the user gave a column's number and not its name.
pub(super) fn is_number(column: &str) -> bool {
    column.trim().parse::<usize>().is_ok()
}

/// Finds the column with the name `wanted`, in any case if need be, or else with that number.
pub(super) fn find_column(names: &[impl AsRef<str>], wanted: &str) -> Result<usize, String> {
    if let Some(column) = find_name(names, wanted)? {
        return Ok(column);
    }
    match wanted.trim().parse::<usize>() {
        Ok(number) if (1..=names.len()).contains(&number) => Ok(number - 1),
        _ => {
            let (wanted, present) = (quoted(wanted), listed(names));
            Err(format!(
                "there is no column {wanted}; the row has {present}"
            ))
        }
    }
}

/// Finds `wanted` among `names`, in another case or spacing if it is not there exactly.
pub(super) fn find_name(names: &[impl AsRef<str>], wanted: &str) -> Result<Option<usize>, String> {
    let only = |matches: &dyn Fn(&str) -> bool| {
        let mut found = (0..names.len()).filter(|&at| matches(names[at].as_ref()));
        match (found.next(), found.next()) {
            (_, Some(_)) => Err(format!("the name {} appears twice", quoted(wanted))),
            (found, None) => Ok(found),
        }
    };
    let rule = KeyRule::text(true);
    match only(&|name| name == wanted)? {
        None => only(&|name| rule.hash(name) == rule.hash(wanted)),
        exact => Ok(exact),
    }
}

/// The first of `names`, for a message.
pub(super) fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 20;
    let shown = names.iter().take(SHOWN).map(|name| quoted(name.as_ref()));
    let more = if names.len() > SHOWN { ", …" } else { "" };
    shown.collect::<Vec<_>>().join(", ") + more
}
