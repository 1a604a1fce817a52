//! The index of a keyed table, which tells a client the slot that a key's hash belongs in.
//!
//! Entries are sorted by hash, so the index needs only a *fence* between each two slots: a number
//! above the last hash of one, and not above the first of the next. Every new client downloads it,
//! so it is kept small in two ways. A fence is the roundest number that fits, which leaves most of
//! its bits zero. And hashes are spread evenly, so a fence is stored as its distance from where an
//! even spread would put it. That takes about 2 bytes a slot.

use std::{ops::RangeInclusive, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Blob, FormatError, KeyHash, slot::push_number};

/// A fence's number says in its low three bits how much finer than the index's unit it is. This
/// value says that the fence follows whole instead.
const WHOLE: u64 = 7;

/// With a unit of 2 to one of these powers, every fence's number fits 64 bits.
const UNITS: RangeInclusive<u32> = 10..=63;

/// A stored index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// Its bytes.
    pub blob: Blob,
    /// How they spell the fences.
    pub coding: FenceCoding,
}

/// How an index spells its fences.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FenceCoding {
    /// As a [`FenceWriter`] does.
    Gaps,
    /// As 8 big-endian bytes for each slot, the first included.
    Whole,
}

impl Index {
    /// Whether it is of a size that `slots` slots can give. That bounds what decoding allocates.
    pub(super) fn fits(&self, slots: u64) -> bool {
        match self.coding {
            FenceCoding::Gaps => (slots..=10 * slots).contains(&self.blob.bytes),
            FenceCoding::Whole => self.blob.bytes == 8 * slots,
        }
    }
}

/// For each slot but the first, the least hash prefix that it may hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fences(Arc<[u64]>);

impl Fences {
    /// Reads the index of a table of so many `slots`.
    pub fn decode(bytes: &[u8], coding: FenceCoding, slots: u64) -> Result<Self, FormatError> {
        let fences = match coding {
            FenceCoding::Gaps => read_gaps(bytes, slots),
            FenceCoding::Whole => read_whole(bytes),
        };
        let damaged = |cause| Err(FormatError::damaged("index", cause));
        match fences.filter(|fences| fences.len() as u64 + 1 == slots) {
            None => damaged("it does not have one fence between each two slots"),
            Some(fences) if !fences.is_sorted_by(|a, b| a < b) => {
                damaged("its fences are out of order")
            }
            Some(fences) => Ok(Self(fences.into())),
        }
    }

    /// The only slot that can hold `hash`.
    pub fn slot_of(&self, hash: KeyHash) -> u64 {
        self.0.partition_point(|&fence| fence <= hash.prefix()) as u64
    }
}

fn read_whole(bytes: &[u8]) -> Option<Vec<u64>> {
    let ([_first, fences @ ..], []) = bytes.as_chunks() else {
        return None;
    };
    Some(fences.iter().copied().map(u64::from_be_bytes).collect())
}

fn read_gaps(mut bytes: &[u8], slots: u64) -> Option<Vec<u64>> {
    let unit = Some(u32::from(*bytes.split_off_first()?)).filter(|unit| UNITS.contains(unit))?;
    let (mut fences, mut fence) = (Vec::new(), 0);
    while !bytes.is_empty() {
        let number = leb128::read::unsigned(&mut bytes).ok()?;
        fence = match number % 8 {
            WHOLE => u64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?),
            finer => {
                let shift = unit - finer as u32;
                let distance = from_zigzag(number / 8);
                (expected_after(fence, slots) >> shift).wrapping_add_signed(distance) << shift
            }
        };
        fences.push(fence);
    }
    Some(fences)
}

/// Where the next fence would be if all slots covered equal ranges of hashes.
fn expected_after(fence: u64, slots: u64) -> u64 {
    fence.wrapping_add(u64::MAX / slots)
}

/// Maps 0, −1, 1, −2, … to 0, 1, 2, 3, …, so that a small distance is a small number.
fn to_zigzag(distance: i64) -> u64 {
    (distance << 1 ^ distance >> 63) as u64
}

fn from_zigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

/// Writes an index in [`FenceCoding::Gaps`].
pub struct FenceWriter {
    /// Fences are multiples of 2 to this power where they can be.
    unit: u32,
    slots: u64,
    fence: u64,
    bytes: Vec<u8>,
}

impl FenceWriter {
    /// Starts the index of a table of so many `entries` in so many `slots`.
    pub fn new(entries: u64, slots: u64) -> Self {
        // About the distance between two hashes, so that most fences need to be no finer.
        let unit = entries.leading_zeros().clamp(*UNITS.start(), *UNITS.end());
        Self {
            unit,
            slots,
            fence: 0,
            bytes: vec![unit as u8],
        }
    }

    /// Adds the fence between a slot's `last` hash and the `first` of the next slot.
    ///
    /// # Panics
    ///
    /// If both have one prefix. Such entries must share a slot.
    pub fn push(&mut self, last: KeyHash, first: KeyHash) {
        // Up to the first bit in which they differ, `first` is above `last` already.
        let shift = (last.prefix() ^ first.prefix()).ilog2().min(self.unit);
        let fence = first.prefix() >> shift << shift;
        match u64::from(self.unit - shift) {
            finer @ ..WHOLE => {
                let expected = expected_after(self.fence, self.slots) >> shift << shift;
                let distance = fence.wrapping_sub(expected) as i64 >> shift;
                push_number(8 * to_zigzag(distance) + finer, &mut self.bytes);
            }
            _ => {
                push_number(WHOLE, &mut self.bytes);
                self.bytes.extend_from_slice(&fence.to_be_bytes());
            }
        }
        self.fence = fence;
    }

    /// The bytes of the index.
    pub fn finish(self) -> Vec<u8> {
        self.bytes
    }
}
