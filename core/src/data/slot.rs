//! The bytes of a slot: records or entries, zeros, and a checksum keyed by the slot's position.

use std::ops::Range;

use super::KeyHash;

/// The bytes at the end of every slot that hold its checksum.
pub const CHECKSUM_BYTES: u64 = 16;

/// With the position, this makes the 32-byte key of a slot's checksum.
const CHECKSUM_LABEL: &[u8; 24] = b"cbpir slot checksum v1\0\0";

/// A slot that is not what the builder wrote.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SlotError {
    /// The bytes are wrong, or belong at another position.
    #[error("the slot does not match its checksum")]
    Checksum,
    /// The checksum holds, but a value runs past the end of the slot.
    #[error("a value runs past the end of its slot")]
    Malformed,
}

/// The checksum of a slot, computed as its bytes go by.
#[derive(Debug)]
pub struct SlotChecksum(blake3::Hasher);

impl SlotChecksum {
    /// Starts the slot at `position` in its snapshot.
    pub fn new(position: u64) -> Self {
        let mut key = [0; 32];
        key[..24].copy_from_slice(CHECKSUM_LABEL);
        key[24..].copy_from_slice(&position.to_le_bytes());
        Self(blake3::Hasher::new_keyed(&key))
    }

    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The bytes that end the slot.
    pub fn finish(&self) -> [u8; CHECKSUM_BYTES as usize] {
        let hash = self.0.finalize();
        *hash.as_bytes().first_chunk().expect("a hash has 32 bytes")
    }
}

/// Fails unless `slot` is whole and belongs at `position`.
pub fn check_slot(position: u64, slot: &[u8]) -> Result<(), SlotError> {
    checked_payload(position, slot).map(drop)
}

fn checked_payload(position: u64, slot: &[u8]) -> Result<&[u8], SlotError> {
    let (payload, found) = slot.split_last_chunk().ok_or(SlotError::Checksum)?;
    let mut checksum = SlotChecksum::new(position);
    checksum.update(payload);
    if checksum.finish() == *found {
        Ok(payload)
    } else {
        Err(SlotError::Checksum)
    }
}

/// The room that an entry with a value of this size takes in a slot.
pub fn entry_bytes(value_bytes: u64) -> u64 {
    let length_bytes = (value_bytes + 1).ilog2() / 7 + 1;
    u64::from(length_bytes) + size_of::<KeyHash>() as u64 + value_bytes
}

/// Appends what precedes a value in a slot. The length is one more than the value's, so that a
/// zero ends the entries.
pub fn encode_entry_head(hash: KeyHash, value_bytes: u64, slot: &mut Vec<u8>) {
    push_number(value_bytes + 1, slot);
    slot.extend_from_slice(&hash.0.to_be_bytes());
}

/// Checks a slot of a keyed snapshot, and lists its entries.
pub fn slot_entries(position: u64, slot: &[u8]) -> Result<Vec<(KeyHash, &[u8])>, SlotError> {
    let mut rest = checked_payload(position, slot)?;
    let mut entries = Vec::new();
    while rest.first().is_some_and(|&byte| byte != 0) {
        entries.push(take_entry(&mut rest).ok_or(SlotError::Malformed)?);
    }
    Ok(entries)
}

fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<(KeyHash, &'a [u8])> {
    let length = take_number(bytes)?.checked_sub(1)?;
    let hash = bytes.split_off(..size_of::<KeyHash>())?.try_into().ok()?;
    Some((
        KeyHash(u128::from_be_bytes(hash)),
        bytes.split_off(..length)?,
    ))
}

pub(super) fn push_number(number: u64, bytes: &mut Vec<u8>) {
    leb128::write::unsigned(bytes, number).expect("a vector takes every write");
}

pub(super) fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    leb128::read::unsigned(bytes).ok()?.try_into().ok()
}

/// Where a value is, if it exists. This is the secret of a retrieval, so it cannot be printed.
#[derive(Clone)]
pub struct Location {
    pub(super) slot: u64,
    pub(super) within: Within,
}

#[derive(Clone)]
pub(super) enum Within {
    Bytes(Range<usize>),
    Entry(KeyHash),
}

impl Location {
    /// The slot to retrieve.
    pub fn slot(&self) -> u64 {
        self.slot
    }

    /// Checks the retrieved `slot` and takes the value from it. `None` means no such key.
    pub fn extract(&self, slot: &[u8]) -> Result<Option<Vec<u8>>, SlotError> {
        match &self.within {
            Within::Bytes(range) => {
                let record = checked_payload(self.slot, slot)?.get(range.clone());
                Ok(Some(record.ok_or(SlotError::Malformed)?.to_vec()))
            }
            Within::Entry(wanted) => {
                let entries = slot_entries(self.slot, slot)?;
                let found = entries.into_iter().find(|(hash, _)| hash == wanted);
                Ok(found.map(|(_, value)| value.to_vec()))
            }
        }
    }
}
