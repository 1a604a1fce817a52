//! Finds the column or the field that a user named.

use cbpir_core::data::KeyRule;

use crate::error::quoted;

/// Finds the column with the name `wanted`, in any case if need be, or else with that number.
pub(super) fn find_column(names: &[impl AsRef<str>], wanted: &str) -> Result<usize, String> {
    if let Some(column) = find_name(names, wanted)? {
        return Ok(column);
    }
    let number = wanted
        .trim()
        .parse()
        .ok()
        .filter(|number| (1..=names.len()).contains(number));
    number.map(|number| number - 1).ok_or_else(|| {
        let advice = if names.len() == 1 {
            "; if it has more, pass --delimiter"
        } else {
            ""
        };
        format!(
            "there is no column {}; the row has {}{advice}",
            quoted(wanted),
            listed(names)
        )
    })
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
    let shown: Vec<_> = names
        .iter()
        .take(20)
        .map(|name| quoted(name.as_ref()))
        .collect();
    shown.join(", ")
        + if names.len() > shown.len() {
            ", …"
        } else {
            ""
        }
}
