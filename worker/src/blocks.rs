//! Keeps the leased blocks mapped, and no others.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use cbpir_core::{
    Hash, Layout, RandomId,
    data::Manifest,
    wire::{
        ProblemKind,
        cluster::{Declined, Holding, LeasedBlocks},
    },
};
use cbpir_service::{ApiError, Clock, lock};
use cbpir_store::{MappedBlock, Store};
use tokio::{sync::Notify, time::timeout};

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

/// Names a block. The blocks of one snapshot sort together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlockId {
    snapshot: Hash,
    number: u32,
}

/// Whether the worker is ready without a block that is leased.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// It is, since the block belongs to an update that is not served yet.
    Later,
    /// It is not.
    Now,
}

/// What one coordinator last asked for.
struct BlockLease {
    renewed: Instant,
    snapshots: Vec<LeasedBlocks>,
}

pub(crate) struct Blocks {
    store: Store,
    clock: Clock,
    state: Mutex<State>,
    changed: Notify,
}

struct Failure {
    at: Instant,
    reason: String,
    need: Need,
}

#[derive(Default)]
struct State {
    leases: HashMap<RandomId, BlockLease>,
    manifests: HashMap<Hash, Arc<Manifest>>,
    warm: BTreeMap<BlockId, Arc<Block>>,
    declined: BTreeMap<BlockId, Failure>,
    /// The union of the leases, with the most urgent need that any of them has.
    wanted: BTreeMap<BlockId, Need>,
}

impl Blocks {
    pub(crate) fn new(store: Store, clock: Clock) -> Self {
        Self {
            store,
            clock,
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }

    pub(crate) fn renew(&self, coordinator: RandomId, snapshots: Vec<LeasedBlocks>) {
        let mut state = lock(&self.state);
        let old = state.leases.get(&coordinator);
        let is_news = old.is_none_or(|old| old.snapshots != snapshots);
        let renewed = self.clock.now();
        state
            .leases
            .insert(coordinator, BlockLease { renewed, snapshots });
        if is_news {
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
            state
                .warm
                .get(&BlockId { snapshot, number })
                .cloned()
                .ok_or_else(|| {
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
            .any(|lease| !lease.snapshots.is_empty());
        // A rolling restart must stop at a worker that cannot load, or it ends with no replica.
        let failed = state
            .declined
            .values()
            .filter(|failure| failure.need == Need::Now)
            .count();
        placed.then(|| failed + state.cold().filter(|&(_, need)| need == Need::Now).count())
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
        for &BlockId {
            snapshot,
            number: block,
        } in state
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
        for (
            &BlockId {
                snapshot,
                number: block,
            },
            Failure { reason, .. },
        ) in &state.declined
        {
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

    /// Loads and drops blocks, one at a time, until they agree with the leases. Returns those that
    /// it dropped.
    pub(crate) async fn catch_up(&self) -> Vec<Weak<Block>> {
        let mut dropped = Vec::new();
        loop {
            let expired = lock(&self.state).drop_expired(self.clock.now());
            dropped.extend(expired.into_iter().map(|block| Arc::downgrade(&block)));
            let most_urgent = lock(&self.state).cold().max_by_key(|&(_, need)| need);
            match most_urgent {
                Some((id, need)) => self.load(id, need).await,
                None => return dropped,
            }
        }
    }

    /// Catches up for ever, as leases change and expire.
    pub(crate) async fn follow_leases(&self) {
        // A share may still map a dropped block. Its file leaves the disk cache once none does.
        let mut dropped_blocks = Vec::new();
        loop {
            dropped_blocks.extend(self.catch_up().await);
            let unmapped = dropped_blocks
                .extract_if(.., |block| block.strong_count() == 0)
                .count();
            if unmapped > 0 {
                self.store.drop_unmapped_blocks().await;
            }
            let _ = timeout(Duration::from_secs(1), self.changed.notified()).await;
        }
    }

    async fn load(&self, id: BlockId, need: Need) {
        match self.fetch(id).await {
            Ok(block) => drop(lock(&self.state).warm.insert(id, block)),
            Err(reason) => {
                tracing::warn!(snapshot = %id.snapshot, block = id.number, reason, "declining a block");
                lock(&self.state).declined.insert(
                    id,
                    Failure {
                        at: self.clock.now(),
                        reason,
                        need,
                    },
                );
            }
        }
    }

    async fn fetch(&self, BlockId { snapshot, number }: BlockId) -> Result<Arc<Block>, String> {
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
        for leased in self.leases.values().flat_map(|lease| &lease.snapshots) {
            let need = if leased.required {
                Need::Now
            } else {
                Need::Later
            };
            for &number in &leased.blocks {
                let id = BlockId {
                    snapshot: leased.snapshot,
                    number,
                };
                let known = self.wanted.entry(id).or_insert(need);
                *known = need.max(*known);
            }
        }
    }

    /// The wanted blocks that are yet to be tried.
    fn cold(&self) -> impl Iterator<Item = (BlockId, Need)> {
        let wanted = self.wanted.iter().map(|(&id, &need)| (id, need));
        wanted.filter(|(id, _)| !self.warm.contains_key(id) && !self.declined.contains_key(id))
    }

    /// Returns the blocks that no lease wants, so that they are unmapped outside the lock.
    fn drop_expired(&mut self, now: Instant) -> Vec<Arc<Block>> {
        let leases = self.leases.len();
        self.leases
            .retain(|_, lease| now - lease.renewed < LEASE_TIME);
        if self.leases.len() != leases {
            self.unite_leases();
        }
        self.declined
            .retain(|_, failure| now - failure.at < DECLINE_TIME);
        let wanted = &self.wanted;
        self.manifests.retain(|&snapshot, _| {
            let block = |number| BlockId { snapshot, number };
            wanted.range(block(0)..=block(u32::MAX)).next().is_some()
        });
        let unwanted = self.warm.extract_if(.., |id, _| !wanted.contains_key(id));
        unwanted.map(|(_, block)| block).collect()
    }

    fn same_in_another_snapshot(&self, number: u32, hash: Hash) -> Option<Arc<Block>> {
        self.manifests
            .iter()
            .filter(|(_, manifest)| manifest.blocks().get(number as usize) == Some(&hash))
            .find_map(|(&snapshot, _)| self.warm.get(&BlockId { snapshot, number }).cloned())
    }
}
