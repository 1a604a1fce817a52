//! Keeps the leased blocks mapped, and no others.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use cbpir_core::{
    Hash, RandomId,
    format::Blob,
    wire::{
        ProblemKind,
        cluster::{Declined, LeasedBlock, NumberedBlock},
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
    blocks: Option<Vec<LeasedBlock>>,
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
    warm: BTreeMap<Hash, Arc<Block>>,
    declined: BTreeMap<Hash, Failure>,
    /// The union of the leases, with the most urgent need that any of them has.
    wanted: BTreeMap<Hash, Wanted>,
}

#[derive(Clone, Copy)]
struct Wanted {
    blob: Blob,
    need: Need,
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

    pub(crate) fn renew(&self, coordinator: RandomId, blocks: Option<Vec<LeasedBlock>>) {
        let mut state = lock(&self.state);
        let old = state.leases.get(&coordinator);
        let is_news = old.is_none_or(|old| old.blocks != blocks);
        let renewed = self.clock.now();
        state
            .leases
            .insert(coordinator, BlockLease { renewed, blocks });
        if is_news {
            state.unite_leases();
            self.changed.notify_one();
        }
    }

    /// This block, if it is warm.
    pub(crate) fn get(
        &self,
        NumberedBlock { number, hash }: NumberedBlock,
    ) -> Result<Arc<Block>, ApiError> {
        lock(&self.state).warm.get(&hash).cloned().ok_or_else(|| {
            let detail = format!("block {number} is not warm on this worker");
            ApiError::new(ProblemKind::BlocksUnavailable, detail)
        })
    }

    /// Every warm block.
    pub(crate) fn all(&self) -> Vec<Arc<Block>> {
        lock(&self.state).warm.values().cloned().collect()
    }

    pub(crate) fn mapped_bytes(&self) -> u64 {
        self.all()
            .iter()
            .map(|block| block.bytes.len() as u64)
            .sum()
    }

    /// How many required blocks are still to load or have failed to, or nothing if no coordinator
    /// has placed this worker.
    pub(crate) fn cold_required(&self) -> Option<usize> {
        let state = lock(&self.state);
        let placed = state.leases.values().any(|lease| lease.blocks.is_some());
        // A rolling restart must stop at a worker that cannot load, or it ends with no replica.
        let failed = state
            .declined
            .values()
            .filter(|failure| failure.need == Need::Now)
            .count();
        placed.then(|| failed + state.cold().filter(|cold| cold.need == Need::Now).count())
    }

    /// The blocks to offer, in order. One that is about to be dropped is not among them.
    pub(crate) fn warm(&self) -> Vec<Hash> {
        let state = lock(&self.state);
        let warm = state.warm.keys().copied();
        warm.filter(|hash| state.wanted.contains_key(hash))
            .collect()
    }

    /// The blocks that failed to load lately.
    pub(crate) fn declined(&self) -> Vec<Declined> {
        let declined = |(&block, failure): (_, &Failure)| Declined {
            block,
            reason: failure.reason.clone(),
        };
        lock(&self.state).declined.iter().map(declined).collect()
    }

    /// Loads and drops blocks, one at a time, until they agree with the leases. Returns those that
    /// it dropped.
    pub(crate) async fn catch_up(&self) -> Vec<Weak<Block>> {
        let mut dropped = Vec::new();
        loop {
            let expired = lock(&self.state).drop_expired(self.clock.now());
            dropped.extend(expired.into_iter().map(|block| Arc::downgrade(&block)));
            let most_urgent = lock(&self.state).cold().max_by_key(|cold| cold.need);
            match most_urgent {
                Some(wanted) => self.load(wanted).await,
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

    async fn load(&self, Wanted { blob, need }: Wanted) {
        match self.store.map_block(blob.hash, blob.bytes).await {
            Ok(bytes) => {
                let kept = KeptSlot::default();
                lock(&self.state)
                    .warm
                    .insert(blob.hash, Arc::new(Block { bytes, kept }));
            }
            Err(error) => {
                let (at, reason) = (self.clock.now(), error.to_string());
                tracing::warn!(block = %blob.hash, reason, "declining a block");
                lock(&self.state)
                    .declined
                    .insert(blob.hash, Failure { at, reason, need });
            }
        }
    }
}

impl State {
    fn unite_leases(&mut self) {
        self.wanted.clear();
        for &LeasedBlock { blob, required } in self
            .leases
            .values()
            .flat_map(|lease| lease.blocks.iter().flatten())
        {
            let need = if required { Need::Now } else { Need::Later };
            let known = self
                .wanted
                .entry(blob.hash)
                .or_insert(Wanted { blob, need });
            known.need = need.max(known.need);
        }
    }

    /// The wanted blocks that are yet to be tried.
    fn cold(&self) -> impl Iterator<Item = Wanted> {
        let is_tried =
            |hash: &Hash| self.warm.contains_key(hash) || self.declined.contains_key(hash);
        self.wanted
            .values()
            .copied()
            .filter(move |wanted| !is_tried(&wanted.blob.hash))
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
        let unwanted = self
            .warm
            .extract_if(.., |hash, _| !wanted.contains_key(hash));
        unwanted.map(|(_, block)| block).collect()
    }
}
