//! A database as it is stored and as a client reads it. `docs/protocol.md` gives the bytes.
//!
//! A [`Table`] is slots in blocks. A *snapshot* is one version of the database: a [`Manifest`] that
//! lists some tables. A reader asks the manifest for the [`Location`] of a key in each table,
//! retrieves those slots, and takes the value from the first table that knows the key.

mod blob;
mod error;
mod fences;
mod format_1;
mod key;
mod key_list;
mod layout;
mod locate;
mod manifest;
mod normal_form;
mod proof;
mod random;
mod sizing;
mod slot;
mod table;
#[cfg(test)]
mod tests;

pub use blob::Blob;
pub use error::{FORMAT, FormatError};
pub use fences::{FenceCoding, FenceWriter, Fences, Index};
pub use format_1::{LooseHint, has_loose_hints, read_manifest};
pub use key::{KeyHash, KeyRule};
pub use key_list::{decode_key_list, encode_listed_key, memory_of_key_list};
pub use layout::{Layout, LayoutError};
pub use locate::{LocateError, Location, resolve};
pub use manifest::{BuiltWith, Contents, Manifest, ValueForm};
pub use proof::BlockTree;
pub use random::{fill_random_record, random_record};
pub use sizing::{SizingError, choose_layout, record_layout};
pub use slot::{CHECKSUM_BYTES, Entry, Role, SlotChecksum, SlotError, SlotPlace};
pub use table::{Preparation, Table};
