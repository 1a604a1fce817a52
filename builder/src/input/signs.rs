//! Signs that a file is something other than what it is being read as.
//!
//! Such a file would build without an error, into keys that nobody looks up. A lookup would then
//! say "absent", which for a blocklist means "safe". `--as-is` turns the signs off.

use std::net::IpAddr;

use super::json;

/// The text that a sign is tried on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    /// The first line of any file.
    FirstLine,
    /// The first key of a list. A later line of a list of passwords may look like anything.
    FirstOfList,
    /// Every key of a table, since a spreadsheet changes only some.
    KeyOfTable,
}

struct Sign {
    tried_on: &'static [Part],
    shows: fn(&str) -> bool,
    /// What it means, and the way out.
    refusal: &'static str,
}

const SIGNS: [Sign; 8] = [
    Sign {
        tried_on: &[Part::FirstLine],
        shows: |line| starts_with_any(line, &["<!doctype", "<html", "<head", "<?xml"]),
        refusal: "is the start of a web page or of XML; download the data itself",
    },
    Sign {
        tried_on: &[Part::FirstLine],
        shows: |line| line.starts_with("version https://git-lfs"),
        refusal: "only points to a file in Git LFS; fetch that with `git lfs pull`",
    },
    Sign {
        tried_on: &[Part::FirstLine],
        shows: |line| line.starts_with("```"),
        refusal: "is a code fence of Markdown; remove the fences",
    },
    Sign {
        tried_on: &[Part::FirstOfList],
        shows: |line| line == "!" || starts_with_any(line, &["! ", "||", "@@|", "[adblock"]),
        refusal: "is from an ad blocker's filter rules, which are patterns and not keys; use the \
                  list's edition with plain domains",
    },
    Sign {
        tried_on: &[Part::FirstOfList],
        shows: |line| line == "[" || line == "{" || json::opens(line),
        refusal: "is JSON; for objects, pass --key in place of --format lines, and for an array of \
                  strings, pipe it in: jq -r '.[]' FILE | cbpir build - --format lines",
    },
    Sign {
        tried_on: &[Part::FirstOfList],
        shows: is_hosts_line,
        refusal: "is a line of a hosts file; pass --format hosts",
    },
    Sign {
        tried_on: &[Part::FirstOfList, Part::KeyOfTable],
        shows: |key| is_rounded_number(key) || is_formula_error(key),
        refusal: "is what is left after a spreadsheet changed this key; export the original \
                  again, with its column formatted as text",
    },
    Sign {
        tried_on: &[Part::FirstOfList, Part::KeyOfTable],
        // `'+1555` keeps text from being run as a formula, and `="007"` keeps its zeros.
        shows: |key| {
            matches!(
                key.as_bytes(),
                [b'\'', b'+' | b'-' | b'=' | b'@', ..] | [b'=', b'"', .., b'"']
            )
        },
        refusal: "has a guard against formulas, so a spreadsheet changed this key; remove the ' \
                  before each key, or the =\"\" around it",
    },
];

/// What `text` is a sign of, if anything. The answer reads on from the text itself.
#[inline]
pub(super) fn refusal(part: Part, text: &str) -> Option<&'static str> {
    let shown = |sign: &&Sign| sign.tried_on.contains(&part) && (sign.shows)(text);
    SIGNS.iter().find(shown).map(|sign| sign.refusal)
}

fn starts_with_any(line: &str, starts: &[&str]) -> bool {
    starts.iter().any(|start| {
        let own = line.get(..start.len());
        own.is_some_and(|own| own.eq_ignore_ascii_case(start))
    })
}

/// Such as `0.0.0.0 ads.example`.
fn is_hosts_line(line: &str) -> bool {
    let is_in_name = |letter: char| letter.is_alphanumeric() || "-._".contains(letter);
    let is_name = |word: &str| word.chars().all(is_in_name) && word.contains(char::is_alphabetic);
    let mut words = line.split_whitespace();
    words.next().is_some_and(is_address) && words.next().is_some_and(is_name)
}

/// Whether `word` is an IP address, which may name an interface as `fe80::1%lo0` does.
pub(super) fn is_address(word: &str) -> bool {
    let address = word.split_once('%').map_or(word, |(address, _)| address);
    address.parse::<IpAddr>().is_ok()
}

/// Such as `4.47701E+11`, which was a phone number.
fn is_rounded_number(key: &str) -> bool {
    match key.as_bytes() {
        [
            b'0'..=b'9',
            fraction @ ..,
            b'E',
            b'+',
            b'0'..=b'9',
            b'0'..=b'9',
        ] => match fraction {
            [b'.' | b',', digits @ ..] => digits.iter().all(u8::is_ascii_digit),
            _ => fraction.is_empty(),
        },
        _ => false,
    }
}

fn is_formula_error(key: &str) -> bool {
    matches!(key, "#NAME?" | "#REF!" | "#VALUE!" | "#DIV/0!" | "#N/A")
}
