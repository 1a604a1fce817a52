//! Keeps control characters from a file or a server away from the terminal.

use std::fmt::Display;

/// `text` on one line, with nothing that a terminal would obey.
pub fn printable(text: impl Display) -> String {
    escape_controls(&text.to_string(), |control| {
        control.escape_default().to_string()
    })
}

/// `text` with each control character as `spell` writes it.
pub fn escape_controls(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter.is_control() {
            true => escaped.push_str(&spell(letter)),
            false => escaped.push(letter),
        }
    }
    escaped
}
