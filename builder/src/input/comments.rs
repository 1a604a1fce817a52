//! Finds the comments whose marks the user named, and suspects those whose marks they did not.
//!
//! No mark is assumed, since `#ff0000` is a key in one file and a comment in another.

use std::{fmt, net::IpAddr};

use crate::error::{Error, Result};

/// The marks that published lists use.
const USUAL_MARKS: [&str; 3] = ["#", "//", ";"];

/// The marks that the user named.
#[derive(Clone, Copy)]
pub(super) struct Comments<'a>(&'a [String]);

impl<'a> Comments<'a> {
    pub(super) fn new(marks: &'a [String]) -> Result<Self> {
        let is_unusable = |mark: &String| mark.is_empty() || mark.starts_with(char::is_whitespace);
        if marks.iter().any(is_unusable) {
            let message = "--comment takes the mark that starts a comment, such as '#'";
            return Err(Error::Usage(message.into()));
        }
        Ok(Self(marks))
    }

    /// Whether all of the line that starts `text` is a comment.
    pub(super) fn is_comment(self, text: &str) -> bool {
        let starts_text = |mark: &String| text.trim_start_matches(' ').starts_with(mark);
        self.0.iter().any(starts_text)
    }

    /// Whether more text could turn `text` into a mark.
    pub(super) fn is_part_of_mark(self, text: &str) -> bool {
        self.0.iter().any(|mark| mark.starts_with(text))
    }

    /// `line` up to a mark that is at its start or after a space, and trimmed. So `a#b` stays.
    pub(super) fn strip(self, line: &str) -> &str {
        let starts = self
            .0
            .iter()
            .filter_map(|mark| find_mark(line, mark).next());
        line[..starts.min().unwrap_or(line.len())].trim()
    }
}

/// Where `mark` starts a word of `line`.
fn find_mark(line: &str, mark: &str) -> impl Iterator<Item = usize> {
    let starts_word = |&at: &usize| at == 0 || line[..at].ends_with(char::is_whitespace);
    line.match_indices(mark)
        .map(|(at, _)| at)
        .filter(starts_word)
}

/// A usual mark that the user did not name. It displays as the advice to do so.
#[derive(Clone, Copy)]
pub(super) struct Suspect(&'static str);

impl Suspect {
    /// The mark that starts `line`. That is enough to blame for a row that is bad anyway.
    pub(super) fn starting(line: &str) -> Option<Self> {
        let line = line.trim_start_matches(' ');
        let mark = USUAL_MARKS.into_iter().find(|mark| line.starts_with(mark));
        mark.map(Self)
    }

    /// The mark that starts `line`, if what follows makes it a comment and not a key like `#1fan`:
    /// a space, the mark again, a word and a space, or an address that was commented out.
    pub(super) fn plainly_starting(line: &str) -> Option<Self> {
        Self::starting(line).filter(|Self(mark)| {
            let after = &line.trim_start_matches(' ')[mark.len()..];
            let mut words = after.split(|letter: char| !letter.is_ascii_digit() && letter != '.');
            let is_address = words
                .next()
                .is_some_and(|word| word.parse::<IpAddr>().is_ok());
            let after_word = after.trim_start_matches(char::is_alphabetic);
            let is_prose = after_word.starts_with(' ') || after_word.starts_with(": ");
            after.is_empty()
                || after.starts_with([' ', '\t'])
                || after.starts_with(mark)
                || is_address
                || is_prose
        })
    }

    /// The first mark that plainly starts a comment anywhere in `line`.
    pub(super) fn plainly_within(line: &str) -> Option<Self> {
        let comments = USUAL_MARKS.into_iter().filter_map(|mark| {
            find_mark(line, mark).find_map(|at| Some((at, Self::plainly_starting(&line[at..])?)))
        });
        comments.min_by_key(|(at, _)| *at).map(|(_, mark)| mark)
    }

    /// A row that starts with its delimiter has an empty first cell, and is no comment.
    pub(super) fn differs_from(&self, delimiter: u8) -> bool {
        self.0.as_bytes()[0] != delimiter
    }
}

impl fmt::Display for Suspect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "if {0} starts a comment, pass --comment '{0}'", self.0)
    }
}
