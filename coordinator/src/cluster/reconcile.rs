//! Turns what is known of workers and snapshots into leases and a view.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use cbpir_core::wire::{
    Phase,
    cluster::{LeasedBlock, Report},
};

use super::{LiveWorker, Member, Placed, Snapshot, State, View, updates::Tracked, view::Holders};
use crate::{CoordinatorSettings, placement};

/// How many retired tables are remembered, to tell their clients that they are gone.
const REMEMBERED_TABLES: usize = 256;

/// Where a snapshot's blocks belong, with the facts that this was worked out from.
#[derive(Default)]
pub(super) struct Placement {
    ids: Vec<String>,
    declined: BTreeSet<(String, u32)>,
    /// For each block, positions in `ids`.
    keepers: Vec<Vec<usize>>,
}

/// One snapshot on the live workers, who are numbered as in the view.
struct Spread {
    /// For each worker, the blocks that it should keep.
    leased: Vec<Vec<u32>>,
    /// Every block is warm somewhere, and on every live worker that it belongs on.
    is_warm: bool,
}

impl State {
    /// Moves snapshots on to their next phase, and sets each member's lease. It does no I/O.
    pub(super) fn reconcile(&mut self, settings: &CoordinatorSettings, now: Instant) -> View {
        self.drop_finished(now);
        let live = one_for_each_id(self.members.values());
        let holders = Holders::of(live.iter().map(|(_, report)| *report));
        let staying = live.iter().filter(|(_, report)| !report.draining);
        // A worker that is gone keeps its place for a while, so that a restart moves nothing.
        self.last_seen
            .retain(|_, seen| now - *seen < settings.rebuild_after);
        self.last_seen
            .extend(staying.map(|(_, report)| (report.id.clone(), now)));

        let has_tried_all = self.members.values().all(|member| member.outcome.is_some());
        // The first worker to answer would otherwise be told to load everything.
        let awaits_first_replies = !has_tried_all
            && self
                .snapshots
                .iter()
                .all(|tracked| tracked.phase == Phase::Loading);
        let ids: Vec<_> = self
            .last_seen
            .keys()
            .filter(|_| !awaits_first_replies)
            .cloned()
            .collect();
        let has_retiring = self
            .snapshots
            .iter()
            .any(|tracked| tracked.phase == Phase::Retiring);
        let spreads: Vec<_> = (self.snapshots.iter_mut())
            .map(|tracked| {
                let waits_for_room = tracked.phase == Phase::Loading && has_retiring;
                tracked.spread(
                    if waits_for_room { &[] } else { &ids },
                    &live,
                    &holders,
                    settings,
                )
            })
            .collect();
        if spreads.first().is_some_and(|newest| newest.is_warm) {
            promote(&mut self.snapshots, settings, now);
        }

        let is_serving = self
            .snapshots
            .iter()
            .any(|tracked| tracked.phase == Phase::Serving);
        let mut leases = BTreeMap::new();
        for (worker, (member, _)) in live.iter().enumerate().filter(|_| !ids.is_empty()) {
            let lease = self
                .snapshots
                .iter()
                .zip(&spreads)
                .flat_map(|(tracked, spread)| {
                    let required = tracked.phase == Phase::Serving || !is_serving;
                    spread.leased[worker].iter().map(move |&block| LeasedBlock {
                        blob: tracked.snapshot.blocks[block as usize],
                        required,
                    })
                });
            leases.insert(member.link.address.clone(), lease.collect::<Vec<_>>());
        }
        let workers: Vec<_> = live
            .iter()
            .map(|(member, report)| LiveWorker::new(member, report))
            .collect();
        // A worker that is down keeps its lease, and starts to load it as soon as it is back. One
        // that is up and got no lease is the twin of another with its id, and keeps nothing.
        for (address, member) in &mut self.members {
            let is_twin = member.live_report().is_some() && !ids.is_empty();
            let lease = leases.remove(address).or(is_twin.then(Vec::new));
            if lease.is_some() && lease != member.lease {
                member.lease = lease;
                member.link.probe.notify_one();
            }
        }
        let placed = |tracked| Placed::new(tracked, &holders, workers.len());
        View {
            snapshots: self.snapshots.iter().map(placed).collect(),
            retired: self.retired.iter().copied().collect(),
            is_informed: self.has_polled_store && self.has_listed_workers && has_tried_all,
            holders,
            workers,
        }
    }

    fn drop_finished(&mut self, now: Instant) {
        for finished in self
            .snapshots
            .extract_if(.., |tracked| tracked.is_finished(now))
        {
            self.retired
                .extend(finished.snapshot.tables().iter().map(|table| table.id));
        }
        self.retired
            .drain(..self.retired.len().saturating_sub(REMEMBERED_TABLES));
    }
}

/// The live workers in the order of their ids. Of two addresses with one id, one is used.
fn one_for_each_id<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<(&'a Member, &'a Report)> {
    let mut live: Vec<_> = members
        .filter_map(|m| Some((m, m.live_report()?)))
        .collect();
    live.sort_by_key(|(_, report)| (&report.id, report.draining));
    live.dedup_by_key(|(_, report)| &report.id);
    live
}

/// Serves the newest snapshot in place of the one before.
fn promote(snapshots: &mut [Tracked], settings: &CoordinatorSettings, now: Instant) {
    let [
        newest @ Tracked {
            phase: Phase::Loading,
            ..
        },
        older @ ..,
    ] = snapshots
    else {
        return;
    };
    newest.phase = Phase::Serving;
    tracing::info!(snapshot = %newest.snapshot.id, number = newest.number, "serving a snapshot");
    for old in older.iter_mut().filter(|old| old.phase == Phase::Serving) {
        old.phase = Phase::Retiring;
        old.closes = now.checked_add(settings.retire_after);
    }
}

impl Tracked {
    fn spread(
        &mut self,
        ids: &[String],
        live: &[(&Member, &Report)],
        holders: &Holders,
        settings: &CoordinatorSettings,
    ) -> Spread {
        let blocks = &self.snapshot.blocks;
        let mut declined = BTreeSet::new();
        for (_, report) in live
            .iter()
            .filter(|(_, report)| !report.declined.is_empty())
        {
            let own = (0..)
                .zip(blocks)
                .filter(|(_, block)| report.has_declined(block.hash));
            declined.extend(own.map(|(number, _)| (report.id.clone(), number)));
        }
        self.placement
            .update(&self.snapshot, ids, declined, settings.replicas.get());

        let position = |id: &String| {
            live.binary_search_by_key(&id, |(_, report)| &report.id)
                .ok()
        };
        let workers: Vec<_> = ids.iter().map(position).collect();
        let mut leased = vec![Vec::new(); live.len()];
        let mut is_warm = true;
        for (block, keepers) in self.placement.keepers.iter().enumerate() {
            let holders = holders.of_block(blocks[block].hash);
            let mut wanted: Vec<_> = keepers
                .iter()
                .filter_map(|&keeper| workers[keeper])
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
}

impl Placement {
    /// A block that every worker has declined, if there is one.
    pub(super) fn declined_by_all(&self) -> Option<u32> {
        let mut blocks = self.declined.iter().map(|&(_, block)| block);
        blocks.find(|&block| {
            self.keepers.get(block as usize).is_some_and(Vec::is_empty) && !self.ids.is_empty()
        })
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

#[cfg(test)]
mod tests;
