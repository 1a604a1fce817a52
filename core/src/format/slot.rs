//! The bytes of a slot: records or entries, zeros, and a checksum keyed by the slot's position. In a table
//! with proofs, a Merkle path follows.

use super::{KeyHash, proof};
use crate::Hash;

/// The bytes of every slot that hold its checksum.
pub const CHECKSUM_BYTES: u64 = 16;

/// With the position, this makes the 32-byte key of a slot's checksum.
const CHECKSUM_LABEL: &[u8; 24] = b"cbpir slot checksum v1\0\0";

/// A slot that is not what the builder wrote.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SlotError {
    /// The bytes are wrong, or belong at another position.
    #[error("the slot does not match its checksum")]
    Checksum,
    /// The checksum holds, but a value runs past the end of the slot.
    #[error("a value runs past the end of its slot")]
    Malformed,
    /// The checksum holds, but the manifest's root does not cover the slot.
    #[error("the slot is not one that the manifest names")]
    Unproven,
    /// A sealed entry is there, and its key does not decrypt it.
    #[error("a sealed value does not open")]
    Unopened,
}

/// The bytes of a slot that records or entries may fill.
pub(super) fn slot_room(slot_size: u64, block_slots: u64, has_proofs: bool) -> u64 {
    slot_size - slot_overhead(block_slots, has_proofs)
}

pub(super) fn slot_overhead(block_slots: u64, has_proofs: bool) -> u64 {
    CHECKSUM_BYTES + u64::from(has_proofs) * proof::path_bytes(block_slots)
}

/// The checksum of a slot, computed as its bytes go by.
#[derive(Debug)]
pub struct SlotChecksum(blake3::Hasher);

impl SlotChecksum {
    /// Starts the slot at `position` in its table.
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

    /// The bytes that follow the payload.
    pub fn finish(&self) -> [u8; CHECKSUM_BYTES as usize] {
        *self
            .leaf()
            .as_bytes()
            .first_chunk()
            .expect("a hash has 32 bytes")
    }

    /// The whole hash, which stands for the slot in its block's tree.
    pub fn leaf(&self) -> Hash {
        self.0.finalize().into()
    }
}

/// Where a slot belongs, and so what it is checked against. [`Table::place`](super::Table::place) gives it.
#[derive(Clone, Copy)]
pub struct SlotPlace {
    pub(super) position: u64,
    /// The root of its block and the slots of a block, in a table with proofs.
    pub(super) tree: Option<(Hash, u64)>,
}

impl SlotPlace {
    /// A `position` in a table without proofs.
    pub const fn unproven(position: u64) -> Self {
        Self {
            position,
            tree: None,
        }
    }

    /// What `slot` holds, if it is whole and belongs here.
    pub fn payload(self, slot: &[u8]) -> Result<&[u8], SlotError> {
        let path_bytes = self.tree.map_or(0, |(_, slots)| proof::path_bytes(slots));
        let (rest, path) = slot.split_at(slot.len().saturating_sub(path_bytes as usize));
        let (payload, found) = rest.split_last_chunk().ok_or(SlotError::Checksum)?;
        let mut checksum = SlotChecksum::new(self.position);
        checksum.update(payload);
        let is_proven = |(root, block_slots): (Hash, u64)| {
            proof::root_of(checksum.leaf(), self.position % block_slots, path) == root
        };
        match checksum.finish() == *found {
            false => Err(SlotError::Checksum),
            true if self.tree.is_none_or(is_proven) => Ok(payload),
            true => Err(SlotError::Unproven),
        }
    }

    /// Checks a slot of a table that has an index, and lists its entries.
    pub fn entries(self, role: Role, slot: &[u8]) -> Result<Vec<Entry<'_>>, SlotError> {
        let mut rest = self.payload(slot)?;
        let mut entries = Vec::new();
        while rest.first().is_some_and(|&byte| byte != 0) {
            entries.push(take_entry(role, &mut rest).ok_or(SlotError::Malformed)?);
        }
        Ok(entries)
    }
}

/// What the entries of a table are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Values.
    Base,
    /// Values and deletions, which override the tables after this one.
    Changes,
}

/// An entry as its slot holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// The hash of its key.
    pub hash: KeyHash,
    /// Its value, or nothing if it marks the key as deleted.
    pub value: Option<&'a [u8]>,
}

impl Role {
    /// The room that an entry takes in a slot. One with no `value_bytes` is a deletion.
    pub fn entry_bytes(self, value_bytes: Option<u64>) -> u64 {
        let length_bytes = self.length(value_bytes).ilog2() / 7 + 1;
        u64::from(length_bytes) + size_of::<KeyHash>() as u64 + value_bytes.unwrap_or(0)
    }

    /// Appends what precedes a value, or else a whole deletion.
    pub fn encode_head(self, hash: KeyHash, value_bytes: Option<u64>, slot: &mut Vec<u8>) {
        push_number(self.length(value_bytes), slot);
        slot.extend_from_slice(&hash.0.to_be_bytes());
    }

    /// The length as it is stored. A zero ends the entries, and among changes 1 marks a deletion.
    fn length(self, value_bytes: Option<u64>) -> u64 {
        match (self, value_bytes) {
            (Self::Base, Some(bytes)) => bytes + 1,
            (Self::Changes, Some(bytes)) => bytes + 2,
            (Self::Changes, None) => 1,
            (Self::Base, None) => unreachable!("a base has no deletions"),
        }
    }
}

fn take_entry<'a>(role: Role, bytes: &mut &'a [u8]) -> Option<Entry<'a>> {
    let number = take_number(bytes)?.checked_sub(1)?;
    let length = match role {
        Role::Base => Some(number),
        Role::Changes => number.checked_sub(1),
    };
    let hash = bytes.split_off(..size_of::<KeyHash>())?.try_into().ok()?;
    let value = bytes.split_off(..length.unwrap_or(0))?;
    Some(Entry {
        hash: KeyHash(u128::from_be_bytes(hash)),
        value: length.map(|_| value),
    })
}

pub(super) fn push_number(number: u64, bytes: &mut Vec<u8>) {
    leb128::write::unsigned(bytes, number).expect("a vector takes every write");
}

pub(super) fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    leb128::read::unsigned(bytes).ok()?.try_into().ok()
}
