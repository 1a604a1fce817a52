//! The public companions of a keyed snapshot: the fence index and the key list.

use super::{FormatError, KeyHash};
use crate::Layout;

/// For each slot, the least hash prefix that it may hold. Entries with one prefix share a slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FenceIndex {
    fences: Vec<u64>,
}

impl FenceIndex {
    /// The bytes that the index takes for each slot: one big-endian prefix.
    pub(super) const FENCE_BYTES: u64 = 8;

    /// Reads the index of a snapshot with this `layout`.
    pub fn decode(bytes: &[u8], layout: &Layout) -> Result<Self, FormatError> {
        let damaged = |cause| FormatError::damaged("index", cause);
        let (found, expected) = (bytes.len() as u64, layout.slots() * Self::FENCE_BYTES);
        if found != expected {
            return Err(damaged(format!("it has {found} bytes, not {expected}")));
        }
        let fences = bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes);
        let fences: Vec<_> = fences.collect();
        if !fences.is_sorted_by(|a, b| a < b) {
            return Err(damaged("its prefixes are out of order".into()));
        }
        Ok(Self { fences })
    }

    /// The only slot that can hold `hash`.
    #[doc(hidden)]
    pub fn slot_of(&self, hash: KeyHash) -> u64 {
        let after = self.fences.partition_point(|&fence| fence <= hash.prefix());
        after.saturating_sub(1) as u64
    }
}

/// Appends `key` to a key list.
pub fn encode_listed_key(key: &str, list: &mut Vec<u8>) {
    super::slot::push_number(key.len() as u64, list);
    list.extend_from_slice(key.as_bytes());
}

/// Reads a key list, and sorts it.
pub fn decode_key_list(mut bytes: &[u8]) -> Result<Vec<String>, FormatError> {
    let mut keys = Vec::new();
    while !bytes.is_empty() {
        let length = super::slot::take_number(&mut bytes);
        let key = length.and_then(|length| bytes.split_off(..length));
        let key = key.and_then(|key| str::from_utf8(key).ok());
        let cause = "a key is cut short or is not UTF-8";
        keys.push(
            key.ok_or_else(|| FormatError::damaged("key list", cause))?
                .to_owned(),
        );
    }
    keys.sort_unstable();
    Ok(keys)
}
