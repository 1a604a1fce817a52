//! How a table is cut into slots and blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The sizes of a table. They are checked, so no product of them overflows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Layout {
    slots: u64,
    slot_size: u64,
    block_slots: u64,
}

#[derive(Deserialize)]
struct Unchecked {
    slots: u64,
    slot_size: u64,
    block_slots: u64,
}

/// Sizes that no table can have.
#[derive(Debug, thiserror::Error)]
pub enum LayoutError {
    /// There are no slots, or a block has none.
    #[error("a table and each of its blocks need at least one slot")]
    Empty,
    /// The slot size is not aligned, or is too large.
    #[error("a slot of {0} bytes is not allowed; use a multiple of 4096, up to 1 GiB")]
    SlotSize(u64),
    /// A block is too large.
    #[error("a block of {0} slots of {1} bytes exceeds the limit of 16 GiB")]
    BlockSize(u64, u64),
    /// There are too many blocks.
    #[error("{0} blocks exceed the limit of 65536; put more slots in a block")]
    Blocks(u64),
}

impl Layout {
    /// Every slot's size is a multiple of this, so that polynomials line up in any shape.
    pub const SLOT_ALIGN: u64 = 4096;
    /// The largest slot, in bytes.
    pub const MAX_SLOT_SIZE: u64 = 1 << 30;
    /// The largest block, in bytes.
    pub(crate) const MAX_BLOCK_SIZE: u64 = 1 << 34;
    /// The most blocks in a table.
    pub(crate) const MAX_BLOCKS: u64 = 1 << 16;

    /// `slots` slots of `slot_size` bytes, in blocks of `block_slots`.
    pub fn new(slots: u64, slot_size: u64, block_slots: u64) -> Result<Self, LayoutError> {
        if slots == 0 || block_slots == 0 {
            return Err(LayoutError::Empty);
        }
        let in_range = (1..=Self::MAX_SLOT_SIZE).contains(&slot_size);
        if !in_range || !slot_size.is_multiple_of(Self::SLOT_ALIGN) {
            return Err(LayoutError::SlotSize(slot_size));
        }
        if block_slots.saturating_mul(slot_size) > Self::MAX_BLOCK_SIZE {
            return Err(LayoutError::BlockSize(block_slots, slot_size));
        }
        match slots.div_ceil(block_slots) {
            blocks if blocks > Self::MAX_BLOCKS => Err(LayoutError::Blocks(blocks)),
            _ => Ok(Self {
                slots,
                slot_size,
                block_slots,
            }),
        }
    }

    /// The number of slots.
    pub fn slots(&self) -> u64 {
        self.slots
    }

    /// The bytes of a slot, with its checksum.
    pub fn slot_size(&self) -> u64 {
        self.slot_size
    }

    /// The slots of a full block.
    pub fn block_slots(&self) -> u64 {
        self.block_slots
    }

    /// The bytes of all slots.
    pub fn bytes(&self) -> u64 {
        self.slots * self.slot_size
    }

    /// The number of blocks.
    pub fn blocks(&self) -> u32 {
        self.slots.div_ceil(self.block_slots) as u32
    }

    /// The slots of `block`. The last block may be short, and one past it is empty.
    pub(crate) fn slots_of(&self, block: u32) -> Range<u64> {
        let start = |block: u64| (block * self.block_slots).min(self.slots);
        start(block.into())..start(u64::from(block) + 1)
    }

    /// The bytes of `block`.
    pub fn block_bytes(&self, block: u32) -> u64 {
        let slots = self.slots_of(block);
        (slots.end - slots.start) * self.slot_size
    }
}

impl TryFrom<Unchecked> for Layout {
    type Error = LayoutError;

    fn try_from(sizes: Unchecked) -> Result<Self, LayoutError> {
        Self::new(sizes.slots, sizes.slot_size, sizes.block_slots)
    }
}
