//! Works out which of one snapshot's blocks each live worker should keep.

use std::collections::BTreeSet;

use cbpir_core::wire::cluster::Report;

use super::{Snapshot, view::Holders};
use crate::placement;

/// The workers at one moment.
#[derive(Clone, Copy)]
pub(super) struct Workers<'a> {
    /// The ids that have a place: those that are live, and those that were so lately.
    pub(super) ids: &'a [String],
    /// The trusted live ones, in the order of their ids. The view numbers them so.
    pub(super) live: &'a [&'a Report],
    pub(super) holders: &'a Holders,
    pub(super) replicas: usize,
}

/// Where a snapshot's blocks belong, with the facts that this was worked out from.
#[derive(Default)]
pub(super) struct Placement {
    ids: Vec<String>,
    declined: BTreeSet<(String, u32)>,
    /// For each block, positions in `ids`.
    keepers: Vec<Vec<usize>>,
}

/// One snapshot on the live workers.
pub(super) struct Spread {
    /// For each worker, the blocks that it should keep.
    pub(super) leased: Vec<Vec<u32>>,
    /// Every block is warm somewhere, and on every live worker that it belongs on.
    pub(super) is_warm: bool,
}

impl Placement {
    /// A block that every worker has declined, if there is one.
    pub(super) fn declined_by_all(&self) -> Option<u32> {
        let mut blocks = self.declined.iter().map(|&(_, block)| block);
        blocks.find(|&block| {
            self.keepers.get(block as usize).is_some_and(Vec::is_empty) && !self.ids.is_empty()
        })
    }

    pub(super) fn spread(&mut self, snapshot: &Snapshot, workers: Workers<'_>) -> Spread {
        let (blocks, live) = (&snapshot.blocks, workers.live);
        let mut declined = BTreeSet::new();
        for report in live.iter().filter(|report| !report.declined.is_empty()) {
            let own = (0..)
                .zip(blocks)
                .filter(|(_, block)| report.has_declined(block.hash));
            declined.extend(own.map(|(number, _)| (report.id.clone(), number)));
        }
        self.update(snapshot, workers.ids, declined, workers.replicas);

        let position = |id: &String| live.binary_search_by_key(&id, |report| &report.id).ok();
        let positions: Vec<_> = workers.ids.iter().map(position).collect();
        let mut leased = vec![Vec::new(); live.len()];
        let mut is_warm = true;
        for (block, keepers) in self.keepers.iter().enumerate() {
            let holders = workers.holders.of_block(blocks[block].hash);
            let mut wanted: Vec<_> = keepers
                .iter()
                .filter_map(|&keeper| positions[keeper])
                .collect();
            let has_arrived = !wanted.is_empty() && wanted.iter().all(|w| holders.contains(w));
            is_warm &= has_arrived;
            // Whoever has the block keeps it until all its new places have it.
            if !has_arrived || wanted.len() < keepers.len() {
                wanted.extend(holders);
                wanted.sort_unstable();
                wanted.dedup();
            }
            wanted
                .into_iter()
                .for_each(|worker| leased[worker].push(block as u32));
        }
        Spread { leased, is_warm }
    }

    fn update(
        &mut self,
        snapshot: &Snapshot,
        ids: &[String],
        declined: BTreeSet<(String, u32)>,
        replicas: usize,
    ) {
        if !self.keepers.is_empty() && self.ids == ids && self.declined == declined {
            return;
        }
        let names: Vec<_> = ids.iter().map(String::as_str).collect();
        let mut keepers = Vec::new();
        for set in &snapshot.sets {
            let hashes: Vec<_> = snapshot.blocks[set.clone()]
                .iter()
                .map(|block| block.hash)
                .collect();
            let declines = |worker: usize, block: usize| {
                declined.contains(&(ids[worker].clone(), (set.start + block) as u32))
            };
            keepers.extend(placement::place(&hashes, &names, replicas, declines));
        }
        *self = Self {
            ids: ids.to_vec(),
            declined,
            keepers,
        };
    }
}
