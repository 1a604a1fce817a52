//! A table: slots in blocks, and the blobs that belong to them.

use serde::{Deserialize, Serialize};

use super::{Blob, Index, Layout, SlotPlace, slot::slot_room};
use crate::{Hash, Shape, msgpack, schemes::Seed};

/// Slots in blocks: what one query scans. Snapshots may share a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// The hash of its layout and its blocks, by which a query names it.
    pub id: Hash,
    /// The sizes of its slots and blocks.
    pub layout: Layout,
    /// The hash of each block, in order.
    pub blocks: Vec<Hash>,
    /// The records, values and deletions in its slots.
    pub entries: u64,
    /// What finds an entry's slot. Numbered records that are packed in order need none.
    pub index: Option<Index>,
    /// The keys that it has values for, if the operator has published them.
    pub key_list: Option<Blob>,
    /// The keys that it deletes, if it has both deletions and a key list.
    pub deleted_keys: Option<Blob>,
    /// What schemes have prepared for it.
    pub preparations: Vec<Preparation>,
    /// The root of each block's Merkle tree, if its slots have proofs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roots: Vec<Hash>,
}

/// What one scheme has prepared for one table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Preparation {
    /// The name of the scheme. A reader passes over one that it does not know.
    pub scheme: String,
    /// The only shape that it serves.
    pub shape: Shape,
    /// The seed of the public vectors or polynomials.
    #[serde(with = "serde_bytes")]
    pub seed: Seed,
    /// What a client downloads once. A query names its preparation by this blob's hash.
    pub download: Blob,
    /// What workers hold beside the table's blocks: one for each row of the answer, or none.
    pub blocks: Vec<Blob>,
}

impl Table {
    /// A table of these `blocks` that has no other blob yet.
    pub fn new(layout: Layout, blocks: Vec<Hash>, entries: u64) -> Self {
        Self {
            id: Self::id_of(&layout, &blocks),
            layout,
            blocks,
            entries,
            index: None,
            key_list: None,
            deleted_keys: None,
            preparations: Vec::new(),
            roots: Vec::new(),
        }
    }

    /// The same table, as a new manifest lists it. One from format 1 gets its proper id by this.
    pub fn reused(&self) -> Self {
        Self {
            id: Self::id_of(&self.layout, &self.blocks),
            ..self.clone()
        }
    }

    pub(super) fn id_of(layout: &Layout, blocks: &[Hash]) -> Hash {
        Hash::of(&msgpack::encode(&(layout, blocks)))
    }

    /// What the slot at `position` is checked against.
    pub fn place(&self, position: u64) -> SlotPlace {
        let block_slots = self.layout.block_slots();
        let root = self.roots.get((position / block_slots) as usize);
        SlotPlace {
            position,
            tree: root.map(|&root| (root, block_slots)),
        }
    }

    /// The records that one slot holds, if it is the base of numbered records.
    pub fn records_per_slot(&self, record_size: u64) -> u64 {
        let (layout, has_proofs) = (&self.layout, !self.roots.is_empty());
        let room = slot_room(layout.slot_size(), layout.block_slots(), has_proofs);
        room.checked_div(record_size).unwrap_or(0)
    }

    /// Its blocks, with their sizes.
    pub fn block_blobs(&self) -> Vec<Blob> {
        let blob = |(block, &hash)| Blob {
            hash,
            bytes: self.layout.block_bytes(block),
        };
        (0..).zip(&self.blocks).map(blob).collect()
    }

    /// What a client may download besides the blocks: the index, the lists of keys, and each
    /// preparation's download.
    pub fn downloads(&self) -> Vec<Blob> {
        let index = self.index.map(|index| index.blob);
        let own = [index, self.key_list, self.deleted_keys]
            .into_iter()
            .flatten();
        let prepared = self.preparations.iter().map(|prepared| prepared.download);
        own.chain(prepared).collect()
    }

    /// Every blob that belongs to it.
    pub fn blobs(&self) -> Vec<Blob> {
        let mut blobs = [self.block_blobs(), self.downloads()].concat();
        blobs.extend(
            self.preparations
                .iter()
                .flat_map(|prepared| &prepared.blocks),
        );
        blobs
    }

    /// What the scheme of this name has prepared for it.
    pub fn preparation(&self, scheme: &str) -> Option<&Preparation> {
        self.preparations
            .iter()
            .find(|prepared| prepared.scheme == scheme)
    }
}
