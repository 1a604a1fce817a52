//! How a key becomes the hash that it is stored under.

use std::borrow::Cow;

use caseless::Caseless;
use serde::{Deserialize, Serialize};

use super::normal_form::{composed, decomposed};

/// Which spellings count as one key. Keys are always compared in Unicode NFC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyRule {
    /// White space around a key is dropped.
    pub trim: bool,
    /// So are zero-width spaces and direction marks, which come along unseen when text is copied.
    pub trim_invisible: bool,
    /// Case is folded, by Unicode's full default folding.
    pub ignore_case: bool,
}

/// The first 128 bits of the BLAKE3 hash of a key, read as a big-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub u128);

impl KeyRule {
    /// The rule for the keys of a table or a list.
    pub fn text(ignore_case: bool) -> Self {
        Self {
            trim: true,
            trim_invisible: true,
            ignore_case,
        }
    }

    /// The rule for file names, in which every space counts.
    pub fn path(ignore_case: bool) -> Self {
        Self {
            trim: false,
            trim_invisible: false,
            ignore_case,
        }
    }

    /// `key` without what this rule drops from its ends.
    pub fn trimmed<'a>(&self, key: &'a str) -> &'a str {
        key.trim_matches(|letter: char| {
            (self.trim && letter.is_whitespace()) || (self.trim_invisible && is_invisible(letter))
        })
    }

    /// `key` as a key list shows it: trimmed and composed, in its own case.
    pub fn tidy<'a>(&self, key: &'a str) -> Cow<'a, str> {
        let key = self.trimmed(key);
        if key.is_ascii() {
            key.into()
        } else {
            composed(key.chars()).into()
        }
    }

    /// The hash that every spelling of `key` shares.
    pub fn hash(&self, key: &str) -> KeyHash {
        let key = match self.tidy(key) {
            key if !self.ignore_case => key,
            key if key.is_ascii() => key.to_ascii_lowercase().into(),
            key => composed(decomposed(key.chars()).into_iter().default_case_fold()).into(),
        };
        KeyHash::of(key.as_bytes())
    }
}

/// The joiners U+200C and U+200D are not among these: some scripts end words with them.
fn is_invisible(letter: char) -> bool {
    let is_zero_width = matches!(letter, '\u{200B}' | '\u{2060}' | '\u{FEFF}');
    let sets_direction = matches!(
        letter,
        '\u{061C}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}'
    );
    is_zero_width || sets_direction
}

impl KeyHash {
    fn of(bytes: &[u8]) -> Self {
        let hash = blake3::hash(bytes);
        let first = hash.as_bytes().first_chunk();
        Self(u128::from_be_bytes(*first.expect("a hash has 32 bytes")))
    }

    /// The hash under which a table of changes holds the record numbered `index`. Its first half
    /// spreads records evenly, and its second is the number itself.
    pub fn of_record(index: u64) -> Self {
        let spread = Self::of(&index.to_le_bytes()).prefix();
        Self(u128::from(spread) << 64 | u128::from(index))
    }

    /// The reverse of [`KeyHash::of_record`].
    pub fn record(self) -> u64 {
        self.0 as u64
    }

    /// The 64 bits that an index compares.
    pub fn prefix(self) -> u64 {
        (self.0 >> 64) as u64
    }
}
