//! Keeps the leased blocks mapped, and no others.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use cbpir_core::{
    Hash, Layout, RandomId,
    data::Manifest,
    wire::{
        ProblemKind,
        cluster::{Declined, Holding, LeasedBlocks},
    },
};
use cbpir_service::{ApiError, lock};
use cbpir_store::{MappedBlock, Store};
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use crate::kept::KeptSlot;

/// A lease outlives its coordinator by this long, so that a restart finds the blocks warm.
const LEASE_TIME: Duration = Duration::from_secs(60);

/// A block that failed to load stays declined this long, leased or not, before it is tried again.
const DECLINE_TIME: Duration = Duration::from_secs(30);

/// A verified block.
pub(crate) struct Block {
    pub(crate) bytes: MappedBlock,
    pub(crate) kept: KeptSlot,
}

/// A block by its snapshot and number.
type Place = (Hash, u32);

pub(crate) struct Blocks {
    store: Store,
    state: Mutex<State>,
    changed: Notify,
}

struct Failure {
    at: Instant,
    reason: String,
    was_required: bool,
}

#[derive(Default)]
struct State {
    leases: HashMap<RandomId, (Instant, Vec<LeasedBlocks>)>,
    manifests: HashMap<Hash, Arc<Manifest>>,
    warm: BTreeMap<Place, Arc<Block>>,
    declined: BTreeMap<Place, Failure>,
    /// The union of the leases, and whether any of them requires the block.
    wanted: BTreeMap<Place, bool>,
}

impl Blocks {
    pub(crate) fn new(store: Store) -> Self {
        Self {
            store,
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub(crate) fn renew(&self, coordinator: RandomId, snapshots: Vec<LeasedBlocks>) {
        let mut state = lock(&self.state);
        let old = state
            .leases
            .insert(coordinator, (Instant::now(), snapshots.clone()));
        if old.is_none_or(|(_, old)| old != snapshots) {
            state.unite_leases();
            self.changed.notify_one();
        }
    }

    /// The snapshot's layout and these blocks of it, if all of them are warm.
    pub(crate) fn get(
        &self,
        snapshot: Hash,
        numbers: &[u32],
    ) -> Result<(Layout, Vec<Arc<Block>>), ApiError> {
        let state = lock(&self.state);
        let Some(manifest) = state.manifests.get(&snapshot) else {
            let detail = format!("this worker has no block of snapshot {snapshot}");
            return Err(ApiError::new(ProblemKind::UnknownSnapshot, detail));
        };
        let block = |&number: &u32| {
            state.warm.get(&(snapshot, number)).cloned().ok_or_else(|| {
                let detail = format!("block {number} is not warm on this worker");
                ApiError::new(ProblemKind::BlocksUnavailable, detail)
            })
        };
        Ok((
            *manifest.layout(),
            numbers.iter().map(block).collect::<Result<_, _>>()?,
        ))
    }

    /// Every warm block once, though snapshots may share it.
    pub(crate) fn all(&self) -> Vec<Arc<Block>> {
        let mut blocks: Vec<_> = lock(&self.state).warm.values().cloned().collect();
        blocks.sort_unstable_by_key(Arc::as_ptr);
        blocks.dedup_by_key(|block| Arc::as_ptr(block));
        blocks
    }

    pub(crate) fn mapped_bytes(&self) -> u64 {
        self.all()
            .iter()
            .map(|block| block.bytes.len() as u64)
            .sum()
    }

    /// How many required blocks are still to load or have failed to, or nothing if no coordinator
    /// has placed any snapshot here.
    pub(crate) fn cold_required(&self) -> Option<usize> {
        let state = lock(&self.state);
        let placed = state
            .leases
            .values()
            .any(|(_, snapshots)| !snapshots.is_empty());
        // A rolling restart must stop at a worker that cannot load, or it ends with no replica.
        let failed = state
            .declined
            .values()
            .filter(|failure| failure.was_required)
            .count();
        placed.then(|| failed + state.cold().filter(|&(_, required)| required).count())
    }

    pub(crate) fn holdings(&self) -> Vec<Holding> {
        let state = lock(&self.state);
        let mut holdings = BTreeMap::new();
        let empty = |&snapshot: &Hash| Holding {
            snapshot,
            warm: Vec::new(),
            declined: Vec::new(),
        };
        // A block that is about to be dropped is not offered.
        for &(snapshot, block) in state
            .warm
            .keys()
            .filter(|key| state.wanted.contains_key(key))
        {
            holdings
                .entry(snapshot)
                .or_insert_with_key(empty)
                .warm
                .push(block);
        }
        for (&(snapshot, block), Failure { reason, .. }) in &state.declined {
            let declined = Declined {
                block,
                reason: reason.clone(),
            };
            holdings
                .entry(snapshot)
                .or_insert_with_key(empty)
                .declined
                .push(declined);
        }
        holdings.into_values().collect()
    }

    /// Loads and drops blocks for ever, one at a time, as the leases change.
    pub(crate) async fn follow_leases(&self) {
        // A share may still map a dropped block. Its file leaves the disk cache once none does.
        let mut dropped_blocks: Vec<Weak<Block>> = Vec::new();
        loop {
            let (dropped, next) = {
                let mut state = lock(&self.state);
                (
                    state.drop_expired(),
                    state.cold().max_by_key(|&(_, required)| required),
                )
            };
            dropped_blocks.extend(dropped.into_iter().map(|block| Arc::downgrade(&block)));
            if let Some((place, required)) = next {
                self.load(place, required).await;
                continue;
            }
            let unmapped = dropped_blocks
                .extract_if(.., |block| block.strong_count() == 0)
                .count();
            if unmapped > 0 {
                self.store.drop_unmapped_blocks().await;
            }
            let _ = timeout(Duration::from_secs(1), self.changed.notified()).await;
        }
    }

    async fn load(&self, place: Place, was_required: bool) {
        match self.fetch(place).await {
            Ok(block) => drop(lock(&self.state).warm.insert(place, block)),
            Err(reason) => {
                tracing::warn!(snapshot = %place.0, block = place.1, reason, "declining a block");
                lock(&self.state).declined.insert(
                    place,
                    Failure {
                        at: Instant::now(),
                        reason,
                        was_required,
                    },
                );
            }
        }
    }

    async fn fetch(&self, (snapshot, number): Place) -> Result<Arc<Block>, String> {
        let known = lock(&self.state).manifests.get(&snapshot).cloned();
        let manifest = match known {
            Some(manifest) => manifest,
            None => Arc::new(
                self.store
                    .manifest(snapshot)
                    .await
                    .map_err(|e| e.to_string())?
                    .0,
            ),
        };
        lock(&self.state)
            .manifests
            .insert(snapshot, manifest.clone());
        let hash = *manifest
            .blocks()
            .get(number as usize)
            .ok_or("the snapshot has no such block")?;
        if let Some(block) = lock(&self.state).same_in_another_snapshot(number, hash) {
            return Ok(block);
        }
        let mapped = self
            .store
            .map_block(hash, manifest.layout().block_bytes(number))
            .await;
        let bytes = mapped.map_err(|error| error.to_string())?;
        Ok(Arc::new(Block {
            bytes,
            kept: KeptSlot::default(),
        }))
    }
}

impl State {
    fn unite_leases(&mut self) {
        self.wanted.clear();
        for leased in self.leases.values().flat_map(|(_, snapshots)| snapshots) {
            for &block in &leased.blocks {
                *self.wanted.entry((leased.snapshot, block)).or_default() |= leased.required;
            }
        }
    }

    fn cold(&self) -> impl Iterator<Item = (Place, bool)> {
        let is_cold =
            |place: &Place| !self.warm.contains_key(place) && !self.declined.contains_key(place);
        self.wanted
            .iter()
            .filter(move |(place, _)| is_cold(place))
            .map(|(&p, &r)| (p, r))
    }

    /// Returns the blocks that no lease wants, so that they are unmapped outside the lock.
    fn drop_expired(&mut self) -> Vec<Arc<Block>> {
        let leases = self.leases.len();
        self.leases
            .retain(|_, (renewed, _)| renewed.elapsed() < LEASE_TIME);
        if self.leases.len() != leases {
            self.unite_leases();
        }
        self.declined
            .retain(|_, failure| failure.at.elapsed() < DECLINE_TIME);
        let wanted = &self.wanted;
        self.manifests
            .retain(|&id, _| wanted.range((id, 0)..=(id, u32::MAX)).next().is_some());
        let unwanted = self
            .warm
            .extract_if(.., |place, _| !wanted.contains_key(place));
        unwanted.map(|(_, block)| block).collect()
    }

    fn same_in_another_snapshot(&self, number: u32, hash: Hash) -> Option<Arc<Block>> {
        self.manifests
            .iter()
            .filter(|(_, manifest)| manifest.blocks().get(number as usize) == Some(&hash))
            .find_map(|(&snapshot, _)| self.warm.get(&(snapshot, number)).cloned())
    }
}
