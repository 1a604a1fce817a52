//! The description of a snapshot.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::{FenceIndex, KeyRule, Location, sizing::records_per_slot, slot::Within};
use crate::{Hash, Layout, Shape, msgpack};

/// The version of the store format that this code writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

/// Immutable bytes, stored under their hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    /// The BLAKE3 hash of the bytes.
    pub hash: Hash,
    /// How many there are.
    pub bytes: u64,
}

/// Data derived from a snapshot for one scheme, which a client downloads once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hint {
    /// The name of the scheme.
    pub scheme: String,
    /// The only shape that the hint serves.
    pub shape: Shape,
    /// The seed of the public matrix.
    #[serde(with = "serde_bytes")]
    pub seed: [u8; 32],
    /// The hint itself.
    pub blob: Blob,
}

/// What the slots hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Contents {
    /// Numbered records of one size, packed in order.
    #[non_exhaustive]
    Records {
        /// The number of records.
        count: u64,
        /// The bytes of each.
        record_size: u64,
    },
    /// Values of any length, sorted by the hashes of their keys.
    #[non_exhaustive]
    Keyed {
        /// The number of keys.
        entries: u64,
        /// The [`FenceIndex`].
        index: Blob,
        /// Which spellings count as one key.
        key_rule: KeyRule,
        /// The keys, if the operator published them.
        key_list: Option<Blob>,
    },
}

impl Contents {
    /// `count` numbered records of `record_size` bytes.
    pub fn records(count: u64, record_size: u64) -> Self {
        Self::Records { count, record_size }
    }

    /// `entries` values, which `index` finds by their keys.
    pub fn keyed(entries: u64, index: Blob, key_rule: KeyRule, key_list: Option<Blob>) -> Self {
        Self::Keyed {
            entries,
            index,
            key_rule,
            key_list,
        }
    }

    /// The index and the key list, as far as there are any.
    pub fn blobs(&self) -> Vec<Blob> {
        match *self {
            Self::Keyed {
                index, key_list, ..
            } => [index].into_iter().chain(key_list).collect(),
            Self::Records { .. } => Vec::new(),
        }
    }
}

/// A manifest, an index or a key list that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    /// A later version wrote it.
    #[error(
        "the data is in format {0}, and this version reads up to format {FORMAT}; upgrade cbpir"
    )]
    Newer(u32),
    /// No version wrote it.
    #[error("the {what} is damaged: {cause}")]
    #[non_exhaustive]
    Damaged {
        /// The kind of data.
        what: &'static str,
        /// What is wrong with it.
        cause: String,
    },
}

impl FormatError {
    /// The `what` is damaged, for this `cause`.
    #[doc(hidden)]
    pub fn damaged(what: &'static str, cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self::Damaged { what, cause }
    }
}

/// A request that the snapshot cannot answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LocateError {
    /// There is no record with this number.
    #[error("index {index} is out of range: the records are numbered 0 to {last}")]
    #[non_exhaustive]
    OutOfRange {
        /// The number asked for.
        index: u64,
        /// The number of the last record.
        last: u64,
    },
    /// A key was given for numbered records.
    #[error("this database holds numbered records and has no keys; ask by index")]
    NoKeys,
    /// A number was given for keyed entries.
    #[error("this database holds keyed entries, which have no numbers; ask by key")]
    NoNumbers,
}

impl LocateError {
    /// Fails unless `index` is one of `count` numbers from 0.
    #[doc(hidden)]
    pub fn check_range(index: u64, count: u64) -> Result<(), Self> {
        if index < count {
            return Ok(());
        }
        let last = count.saturating_sub(1);
        Err(Self::OutOfRange { index, last })
    }
}

/// The sizes, block hashes and contents of a snapshot, checked against each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest(Fields);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Fields {
    format: u32,
    layout: Layout,
    contents: Contents,
    blocks: Vec<Hash>,
}

impl Manifest {
    /// Fails unless `blocks` and `contents` fit `layout`.
    pub fn new(layout: Layout, blocks: Vec<Hash>, contents: Contents) -> Result<Self, FormatError> {
        let fits = match contents {
            Contents::Records { count, record_size } => {
                let per_slot = records_per_slot(layout.slot_size(), record_size);
                per_slot > 0 && count.div_ceil(per_slot) == layout.slots()
            }
            Contents::Keyed { index, .. } => {
                index.bytes == layout.slots() * FenceIndex::FENCE_BYTES
            }
        };
        if !fits || blocks.len() != layout.blocks() as usize {
            return Err(FormatError::damaged("manifest", "its sizes disagree"));
        }
        Ok(Self(Fields {
            format: FORMAT,
            layout,
            contents,
            blocks,
        }))
    }

    /// Reads a manifest as it is stored.
    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let damaged = |error| FormatError::damaged("manifest", error);
        match msgpack::decode::<Version>(bytes).map_err(damaged)?.format {
            0 => Err(FormatError::damaged("manifest", "there is no format 0")),
            FORMAT => {
                let fields: Fields = msgpack::decode(bytes).map_err(damaged)?;
                Self::new(fields.layout, fields.blocks, fields.contents)
            }
            newer => Err(FormatError::Newer(newer)),
        }
    }

    /// The bytes to store. Their hash is the snapshot's name.
    pub fn encode(&self) -> Vec<u8> {
        msgpack::encode(&self.0)
    }

    /// The sizes of slots and blocks.
    pub fn layout(&self) -> &Layout {
        &self.0.layout
    }

    /// The hash of each block, in order.
    pub fn blocks(&self) -> &[Hash] {
        &self.0.blocks
    }

    /// What the slots hold.
    pub fn contents(&self) -> &Contents {
        &self.0.contents
    }

    /// Finds the record numbered `index`, counting from 0.
    pub fn locate_record(&self, index: u64) -> Result<Location, LocateError> {
        let Contents::Records { count, record_size } = *self.contents() else {
            return Err(LocateError::NoNumbers);
        };
        LocateError::check_range(index, count)?;
        let per_slot = records_per_slot(self.layout().slot_size(), record_size);
        let start = (index % per_slot * record_size) as usize;
        Ok(Location {
            slot: index / per_slot,
            within: Within::Bytes(start..start + record_size as usize),
        })
    }

    /// Finds the slot that holds `key` under the snapshot's key rule. An absent key has one too.
    pub fn locate_key(&self, index: &FenceIndex, key: &str) -> Result<Location, LocateError> {
        let Contents::Keyed { key_rule, .. } = self.contents() else {
            return Err(LocateError::NoKeys);
        };
        let hash = key_rule.hash(key);
        Ok(Location {
            slot: index.slot_of(hash),
            within: Within::Entry(hash),
        })
    }
}
