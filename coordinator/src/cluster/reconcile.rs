//! Turns what is known of workers and snapshots into leases and a view.

use std::{collections::BTreeMap, time::Instant};

use cbpir_core::{
    DatabaseName, Hash,
    format::Blob,
    wire::{
        Phase,
        cluster::{LeasedBlock, Report},
    },
};

use super::{Database, LiveWorker, Member, Served, State, View, spread::Workers, view::Holders};
use crate::CoordinatorSettings;

/// The blocks that one worker should keep. Snapshots share blocks, and each is named once.
#[derive(Clone, Default)]
struct Wishes(BTreeMap<Hash, LeasedBlock>);

impl Wishes {
    fn add(&mut self, blob: Blob, required: bool) {
        let leased = LeasedBlock { blob, required };
        self.0.entry(blob.hash).or_insert(leased).required |= required;
    }

    fn into_lease(self) -> Vec<LeasedBlock> {
        self.0.into_values().collect()
    }
}

impl State {
    /// Moves snapshots on to their next phase, and sets each member's lease. It does no I/O.
    pub(super) fn reconcile(&mut self, settings: &CoordinatorSettings, now: Instant) -> View {
        let (members, live): (Vec<_>, Vec<_>) = one_for_each_id(self.members.values()).unzip();
        let holders = Holders::of(live.iter().copied());
        let staying = live.iter().filter(|report| !report.draining);
        // A worker that is gone keeps its place for a while, so that a restart moves nothing.
        self.last_seen
            .retain(|_, seen| now - *seen < settings.rebuild_after);
        self.last_seen
            .extend(staying.map(|report| (report.id.clone(), now)));

        let has_tried_all = self.members.values().all(|member| member.outcome.is_some());
        let is_serving = (self.databases.values()).any(|it| it.in_phase(Phase::Serving).is_some());
        // The first worker to answer would otherwise be told to load everything.
        let ids: Vec<_> = match has_tried_all || is_serving {
            true => self.last_seen.keys().cloned().collect(),
            false => Vec::new(),
        };
        let workers = Workers {
            ids: &ids,
            live: &live,
            holders: &holders,
            replicas: settings.replicas.get(),
        };
        let mut wishes = vec![Wishes::default(); live.len()];
        for (&name, database) in &mut self.databases {
            database.drop_finished(now);
            let closes = now.checked_add(settings.retire_after);
            database.reconcile(name, workers, closes, is_serving, &mut wishes);
        }

        let addresses = members.iter().map(|member| member.link.address.clone());
        let mut wishes: BTreeMap<_, _> = addresses.zip(wishes).collect();
        let served = |(&name, database)| (name, Served::new(database, workers));
        let mut view = View {
            workers: members
                .iter()
                .zip(&live)
                .map(|(member, report)| LiveWorker::new(member, report))
                .collect(),
            databases: self.databases.iter().map(served).collect(),
            is_informed: self.has_polled_store && self.has_listed_workers && has_tried_all,
            has_started: false,
            holders,
        };
        self.has_started |= view.is_informed && view.databases.values().all(Served::is_settled);
        view.has_started = self.has_started;

        // A worker that is down keeps its lease, and starts to load it as soon as it is back. One
        // that is up and got no lease is the twin of another with its id, and keeps nothing.
        for (address, member) in &mut self.members {
            let lease = match member.trust.is_lost() {
                true => Some(for_trial(member, &view)),
                false if ids.is_empty() || member.live_report().is_none() => None,
                false => Some(wishes.remove(address).unwrap_or_default()),
            };
            let lease = lease.map(Wishes::into_lease);
            if lease.is_some() && lease != member.lease {
                member.lease = lease;
                member.link.probe.notify_one();
            }
        }
        view
    }
}

impl Database {
    /// Adds its blocks to each worker's `wishes`. A snapshot that is replaced now `closes` later.
    fn reconcile(
        &mut self,
        name: DatabaseName,
        workers: Workers<'_>,
        closes: Option<Instant>,
        cluster_is_serving: bool,
        wishes: &mut [Wishes],
    ) {
        let (lacks_room, mut spreads) = (self.lacks_room(), Vec::new());
        for tracked in &mut self.snapshots {
            let waits = tracked.phase == Phase::Loading && lacks_room;
            let ids = if waits { &[] } else { workers.ids };
            let snapshot = &tracked.candidate.snapshot;
            spreads.push(
                tracked
                    .placement
                    .spread(snapshot, Workers { ids, ..workers }),
            );
        }
        if spreads.first().is_some_and(|newest| newest.is_warm) {
            self.promote(name, closes);
        }
        for (tracked, spread) in self.snapshots.iter().zip(spreads) {
            let required = tracked.phase == Phase::Serving || !cluster_is_serving;
            for (wishes, blocks) in wishes.iter_mut().zip(spread.leased) {
                for block in blocks {
                    wishes.add(tracked.snapshot().blocks[block as usize], required);
                }
            }
        }
    }
}

/// A distrusted worker has no place. It keeps what it had, and a block of each served snapshot in
/// any case, so that there is something to try it on.
fn for_trial(member: &Member, view: &View) -> Wishes {
    let had = member.lease.as_deref().unwrap_or_default();
    let was_leased = |block: &Blob| {
        had.binary_search_by_key(&block.hash, |it| it.blob.hash)
            .is_ok()
    };
    let mut wishes = Wishes::default();
    for (_, placed) in view.each_serving() {
        let blocks = placed.candidate.snapshot.blocks.iter().enumerate();
        for (_, &block) in blocks.filter(|&(number, block)| number == 0 || was_leased(block)) {
            wishes.add(block, true);
        }
    }
    wishes
}

/// The trusted live workers in the order of their ids. Of two addresses with one id, one is used.
fn one_for_each_id<'a>(
    members: impl Iterator<Item = &'a Member>,
) -> impl Iterator<Item = (&'a Member, &'a Report)> {
    let mut live: Vec<_> = members
        .filter_map(|m| Some((m, m.trusted_report()?)))
        .collect();
    live.sort_by_key(|(_, report)| (&report.id, report.draining));
    live.dedup_by_key(|(_, report)| &report.id);
    live.into_iter()
}

#[cfg(test)]
mod tests;
