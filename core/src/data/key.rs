//! How a key becomes the hash that it is stored under.

use std::borrow::Cow;

use caseless::Caseless;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

/// Which spellings count as one key. Keys are always compared in Unicode NFC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyRule {
    /// White space around a key is dropped.
    pub trim: bool,
    /// Case is folded, by Unicode's full default folding.
    pub ignore_case: bool,
}

/// The first 128 bits of the BLAKE3 hash of a key, read as a big-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyHash(pub u128);

impl KeyRule {
    /// The rule for the keys of a table or a list.
    pub fn text(ignore_case: bool) -> Self {
        let trim = true;
        Self { trim, ignore_case }
    }

    /// The rule for file names, in which every space counts.
    pub fn path(ignore_case: bool) -> Self {
        let trim = false;
        Self { trim, ignore_case }
    }

    /// `key` as a key list shows it: trimmed and composed, in its own case.
    #[doc(hidden)]
    pub fn tidy<'a>(&self, key: &'a str) -> Cow<'a, str> {
        let key = if self.trim { key.trim() } else { key };
        if key.is_ascii() {
            key.into()
        } else {
            key.nfc().collect()
        }
    }

    /// The hash that every spelling of `key` shares.
    #[doc(hidden)]
    pub fn hash(&self, key: &str) -> KeyHash {
        let key = match self.tidy(key) {
            key if !self.ignore_case => key,
            key if key.is_ascii() => key.to_ascii_lowercase().into(),
            key => key.nfd().default_case_fold().nfc().collect(),
        };
        let hash = blake3::hash(key.as_bytes());
        let first = hash.as_bytes().first_chunk();
        KeyHash(u128::from_be_bytes(*first.expect("a hash has 32 bytes")))
    }
}

impl KeyHash {
    /// The 64 bits that the fence index compares.
    pub fn prefix(self) -> u64 {
        (self.0 >> 64) as u64
    }
}
