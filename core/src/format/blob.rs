//! How one stored object names another.

use serde::{Deserialize, Serialize};

use crate::Hash;

/// Immutable bytes, stored under their hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Blob {
    /// The BLAKE3 hash of the bytes.
    pub hash: Hash,
    /// How many there are.
    pub bytes: u64,
}

impl Blob {
    /// The blob that holds `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self {
            hash: Hash::of(bytes),
            bytes: bytes.len() as u64,
        }
    }
}
