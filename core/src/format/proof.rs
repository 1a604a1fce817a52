//! The Merkle tree over a block's slots, by which one slot proves that it belongs to its table.
//!
//! A checksum catches faults, but anybody can compute one. In a table with proofs, the manifest has the
//! root of each block's tree, and every slot ends in its path to that root.

use crate::Hash;

const NODE_BYTES: usize = size_of::<Hash>();

/// A leaf's key has another label, so no node can pass for a slot.
const NODE_KEY: &[u8; 32] = b"cbpir merkle node v1\0\0\0\0\0\0\0\0\0\0\0\0";

/// What stands for a sibling that a block has no slots for.
const NOTHING: [u8; NODE_BYTES] = [0; NODE_BYTES];

fn depth(block_slots: u64) -> usize {
    (u64::BITS - block_slots.saturating_sub(1).leading_zeros()) as usize
}

/// The bytes of each slot's path, in blocks of so many slots.
pub(super) fn path_bytes(block_slots: u64) -> u64 {
    (depth(block_slots) * NODE_BYTES) as u64
}

fn parent(left: &[u8], right: &[u8]) -> Hash {
    let mut hasher = blake3::Hasher::new_keyed(NODE_KEY);
    hasher.update(left).update(right).finalize().into()
}

/// The root that `path` leads to from `leaf`, which is the slot numbered `in_block`.
pub(super) fn root_of(leaf: Hash, in_block: u64, path: &[u8]) -> Hash {
    let climb = |node: Hash, (level, sibling)| match in_block >> level & 1 {
        0 => parent(node.as_bytes(), sibling),
        _ => parent(sibling, node.as_bytes()),
    };
    path.chunks(NODE_BYTES).enumerate().fold(leaf, climb)
}

/// The whole tree of one block.
pub struct BlockTree {
    /// From the leaves up to the root.
    levels: Vec<Vec<Hash>>,
}

impl BlockTree {
    /// The tree over 1 to `block_slots` leaves.
    pub fn new(leaves: Vec<Hash>, block_slots: u64) -> Self {
        let mut levels = vec![leaves];
        for level in 0..depth(block_slots) {
            let join = |pair: &[Hash]| parent(pair[0].as_bytes(), node(pair, 1));
            levels.push(levels[level].chunks(2).map(join).collect());
        }
        Self { levels }
    }

    /// What the manifest holds.
    pub fn root(&self) -> Hash {
        self.levels[self.levels.len() - 1][0]
    }

    /// What ends the slot numbered `in_block`: its sibling on each level, from the leaves up.
    pub fn path(&self, in_block: usize) -> Vec<u8> {
        let below_root = self.levels[..self.levels.len() - 1].iter().enumerate();
        let siblings = below_root.flat_map(|(level, nodes)| node(nodes, (in_block >> level) ^ 1));
        siblings.copied().collect()
    }
}

fn node(level: &[Hash], at: usize) -> &[u8; NODE_BYTES] {
    level.get(at).map_or(&NOTHING, Hash::as_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_to_the_root_from_its_own_leaf_and_place_alone() {
        for (slots, block_slots) in [(1, 1), (1, 8), (5, 5), (5, 16), (8, 8)] {
            let leaves: Vec<_> = (0..slots).map(|slot| Hash::of(&[slot])).collect();
            let tree = BlockTree::new(leaves.clone(), block_slots);
            for (own, &leaf) in leaves.iter().enumerate() {
                let path = tree.path(own);
                assert_eq!(path.len() as u64, path_bytes(block_slots));
                for place in 0..block_slots {
                    let is_proven = root_of(leaf, place, &path) == tree.root();
                    assert_eq!(is_proven, place == own as u64);
                }
                assert_ne!(root_of(Hash::of(b"other"), own as u64, &path), tree.root());
            }
        }
    }
}
