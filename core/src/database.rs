//! The names of the databases that one store holds and one cluster serves.

use std::{fmt, str::FromStr};

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

const LONGEST: usize = 64;

/// Which database is meant: one with a name, or the unnamed one.
///
/// A name is safe in a path and in a URL as it is. It has no capitals, since some file systems would
/// take two such names for one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DatabaseName(Option<ArrayString<LONGEST>>);

/// Text that no database can be named by.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "a database's name has 1 to {LONGEST} lower-case letters, digits, `-`, `_` or `.`, and starts \
     and ends with a letter or a digit"
)]
pub struct DatabaseNameError;

impl DatabaseName {
    /// The database that commands and URLs mean unless they name another.
    pub const UNNAMED: Self = Self(None);

    /// Its name, if it has one.
    pub fn as_str(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub(crate) fn is_unnamed(&self) -> bool {
        self.0.is_none()
    }

    /// Where it is served, below a coordinator's URL.
    pub fn url_path(&self) -> String {
        self.as_str()
            .map_or_else(String::new, |name| format!("db/{name}/"))
    }

    /// What starts a message about it. The unnamed one needs no mention.
    pub fn heading(&self) -> String {
        self.as_str()
            .map_or_else(String::new, |name| format!("database {name}: "))
    }

    /// What a command needs to mean it, with a space before.
    pub fn flag(&self) -> String {
        self.as_str()
            .map_or_else(String::new, |name| format!(" --db {name}"))
    }
}

impl FromStr for DatabaseName {
    type Err = DatabaseNameError;

    fn from_str(text: &str) -> Result<Self, DatabaseNameError> {
        let is_plain = |letter: char| letter.is_ascii_lowercase() || letter.is_ascii_digit();
        let is_allowed = |letter: char| is_plain(letter) || "-_.".contains(letter);
        let is_safe =
            text.starts_with(is_plain) && text.ends_with(is_plain) && text.chars().all(is_allowed);
        match ArrayString::from(text) {
            Ok(name) if is_safe => Ok(Self(Some(name))),
            _ => Err(DatabaseNameError),
        }
    }
}

impl fmt::Display for DatabaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_str() {
            Some(name) => write!(f, "database {name}"),
            None => f.write_str("the unnamed database"),
        }
    }
}

impl Serialize for DatabaseName {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_str().serialize(to)
    }
}

impl<'de> Deserialize<'de> for DatabaseName {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let name = Option::<String>::deserialize(from)?;
        name.map_or(Ok(Self::UNNAMED), |name| name.parse())
            .map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_that_is_safe_in_a_path_and_a_url_is_a_name() {
        for good in ["a", "7", "caller-id_v1.2", &"x".repeat(64)] {
            assert_eq!(good.parse::<DatabaseName>().unwrap().as_str(), Some(good));
        }
        let bad = "|.|..|.a|a.|-a|A|a/b|a\\b|a b|a%2f|a?|a#1|é|a\n|a\0";
        for bad in bad.split('|').chain([&*"x".repeat(65)]) {
            assert!(bad.parse::<DatabaseName>().is_err(), "{bad:?}");
        }
    }
}
