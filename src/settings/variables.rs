//! Which setting a `CBPIR_*` variable stands for.
//!
//! Kubernetes makes variables with this prefix for a service, and so do users' scripts. So an
//! unknown name is an error only if it has `__`, is one slip of the keyboard from a known one, or
//! is a setting's without its section.

use config::Value;

/// Lists every setting, as a line `key = value` that may be commented out.
pub(super) const SAMPLE: &str = include_str!("../../config/cbpir.toml");

/// The variables that flags and libraries read, in the form of keys.
const NOT_SETTINGS: [&str; 10] = [
    "ca",
    "cache_dir",
    "config",
    "mask_ca",
    "mask_token",
    "simd",
    "state_dir",
    "token",
    "trust",
    "url",
];

/// The key and the value that the variable `name` sets, if it sets any. A value stays text until
/// its field parses it, so a token `007` is not the number 7.
pub(super) fn setting(name: &str, text: &str) -> Result<Option<(String, Value)>, String> {
    let Some(key) = name.strip_prefix("CBPIR_").filter(|_| !text.is_empty()) else {
        return Ok(None);
    };
    let key = key.to_lowercase().replace("__", ".");
    let value = match sample().find(|(known, _)| *known == key) {
        Some((_, example)) if example.starts_with('[') => {
            text.split(',').map(str::trim).collect::<Vec<_>>().into()
        }
        None if NOT_SETTINGS.contains(&key.as_str()) => return Ok(None),
        None if !key.contains('.') => {
            return match meant(&key).or_else(|| with_section(&key)) {
                Some(known) => Err(format!("rename it to {known}, or unset it")),
                None => Ok(None),
            };
        }
        _ => text.into(),
    };
    Ok(Some((key, value)))
}

/// The variable that `key` is a slip away from, such as one with a single `_` after its section.
fn meant(key: &str) -> Option<String> {
    let settings = sample().map(|(known, _)| known);
    let mut known = NOT_SETTINGS.map(String::from).into_iter().chain(settings);
    // Every name of two letters is close to many that are not ours.
    let is_close = |known: &String| {
        known.len() > 2 && strsim::damerau_levenshtein(&known.replace('.', "_"), key) <= 1
    };
    known.find(is_close).map(variable)
}

/// The variables of the settings that are called `key` within their sections.
fn with_section(key: &str) -> Option<String> {
    // A script may well have its own CBPIR_DIR, CBPIR_ID or CBPIR_KEY.
    let is_meant = |known: &String| key.len() > 3 && known.ends_with(&format!(".{key}"));
    let meant = sample().map(|(known, _)| known).filter(is_meant);
    meant
        .map(variable)
        .reduce(|one, other| format!("{one} or {other}"))
}

fn variable(key: String) -> String {
    format!("CBPIR_{}", key.replace('.', "__").to_uppercase())
}

/// A line of the sample that sets a key, or shows an example for one: the key and the value.
pub(super) fn assignment(line: &str) -> Option<(&str, &str)> {
    let pair = line.trim_start_matches("# ").split_once(" = ");
    pair.filter(|(key, _)| !key.contains(' '))
}

/// Every setting's key, with its section, and the sample's value for it.
fn sample() -> impl Iterator<Item = (String, &'static str)> {
    let mut section = String::new();
    SAMPLE.lines().filter_map(move |line| {
        if line.starts_with('[') {
            section = format!("{}.", line.trim_matches(['[', ']']));
        }
        assignment(line).map(|(key, value)| (format!("{section}{key}"), value))
    })
}
