//! What a snapshot holds: its manifest, its slots and the index that finds them.
//!
//! A reader decodes the [`Manifest`], asks it for the [`Location`] of a record or a key, retrieves
//! that slot, and lets the location extract the value. `docs/protocol.md` gives the bytes.

mod index;
mod key;
mod manifest;
mod random;
mod sizing;
mod slot;
#[cfg(test)]
mod tests;

pub use index::{FenceIndex, decode_key_list};
pub use key::KeyRule;
pub use manifest::{Blob, Contents, FORMAT, FormatError, Hint, LocateError, Manifest};
pub use random::random_record;
pub use sizing::SizingError;
pub use slot::{Location, SlotError};

// What a builder needs to write a snapshot, and to verify one.
#[doc(hidden)]
pub use self::{
    index::encode_listed_key,
    key::KeyHash,
    random::fill_random_record,
    sizing::{choose_layout, record_layout},
    slot::{
        CHECKSUM_BYTES, SlotChecksum, check_slot, encode_entry_head, entry_bytes, slot_entries,
    },
};
