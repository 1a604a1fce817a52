//! Keeps the leased blocks in memory, and no others.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    format::Blob,
    wire::{
        ProblemKind,
        cluster::{Declined, LeasedBlock, NumberedBlock},
    },
};
use cbpir_service::{ApiError, Clock, lock};
use cbpir_store::Store;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    kept::{Keeper, KeptSlot, drop_kept},
    room::{BlockRoom, Room},
};

/// A lease outlives its coordinator by this long, so that a restart finds the blocks warm.
const LEASE_TIME: Duration = Duration::from_secs(60);

/// A block that failed to load stays declined this long, leased or not, before it is tried again.
const DECLINE_TIME: Duration = Duration::from_secs(30);

/// How often a block that waits for sessions to end looks whether they have.
const ROOM_POLL: Duration = Duration::from_millis(20);

/// Blocks that are needed now wait this long for sessions to end, and are then left to other workers.
/// An update's blocks wait on, since a coordinator gives up an update that every worker declines.
const ROOM_WAIT: Duration = Duration::from_secs(30);

const SESSIONS_HOLD_ROOM: &str = "sessions hold the memory that it needs; add workers or memory, \
                                  or lower `worker.session_memory`";

const MACHINE_IS_FULL: &str = "the machine has no memory left; free some, add workers, or set \
                               `memory` to what this process may use";

/// A verified block.
pub(crate) struct Block {
    pub(crate) bytes: Bytes,
    pub(crate) kept: KeptSlot,
    _room: BlockRoom,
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
    reload: Option<RandomId>,
}

pub(crate) struct Blocks {
    store: Store,
    room: Arc<Room>,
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

#[derive(Clone, Copy, PartialEq)]
struct Wanted {
    blob: Blob,
    need: Need,
}

/// Why a block was not loaded.
enum Halt {
    /// It is not wanted any more, or another should go first.
    Overtaken,
    Declined(String),
}

impl Blocks {
    pub(crate) fn new(store: Store, room: Arc<Room>, clock: Clock) -> Self {
        Self {
            store,
            room,
            clock,
            state: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// A `reload` that is new drops every block, so that each is read and checked again.
    pub(crate) fn renew(
        &self,
        coordinator: RandomId,
        blocks: Option<Vec<LeasedBlock>>,
        reload: Option<RandomId>,
    ) {
        let mut state = lock(&self.state);
        let old = state.leases.get(&coordinator);
        let must_reload = reload.is_some() && old.is_none_or(|old| old.reload != reload);
        let is_news = must_reload || old.is_none_or(|old| old.blocks != blocks);
        let renewed = self.clock.now();
        let lease = BlockLease {
            renewed,
            blocks,
            reload,
        };
        state.leases.insert(coordinator, lease);
        if is_news {
            state.unite_leases();
            self.changed.notify_one();
        }
        if must_reload {
            let suspect = std::mem::take(&mut state.warm);
            drop(state);
            tracing::warn!("a coordinator has found a wrong sum, so all blocks are loaded afresh");
            suspect.values().for_each(|block| block.kept.clear());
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

    pub(crate) fn warm_bytes(&self) -> u64 {
        let state = lock(&self.state);
        state
            .warm
            .values()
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

    /// Loads and drops blocks, one at a time, until they agree with the leases.
    pub(crate) async fn catch_up(&self, keeper: &Keeper) {
        // Blocks that find no room share one wait, or the last would be declined only after hours.
        let mut deadline = None;
        loop {
            self.drop_expired().await;
            let next = lock(&self.state).next_to_load();
            let Some(wanted @ Wanted { blob, need }) = next else {
                return;
            };
            deadline =
                (need == Need::Now).then(|| deadline.unwrap_or(self.clock.now() + ROOM_WAIT));
            match self.load(wanted, deadline, keeper).await {
                Ok(block) => {
                    deadline = None;
                    lock(&self.state).warm.insert(blob.hash, Arc::new(block));
                }
                Err(Halt::Overtaken) => {}
                Err(Halt::Declined(reason)) => {
                    tracing::warn!(block = %blob.hash, reason, "declining a block");
                    let at = self.clock.now();
                    let failure = Failure { at, reason, need };
                    lock(&self.state).declined.insert(blob.hash, failure);
                }
            }
        }
    }

    /// Catches up for ever, as leases change and expire.
    pub(crate) async fn follow_leases(&self, keeper: &Keeper) {
        loop {
            self.catch_up(keeper).await;
            let _ = timeout(Duration::from_secs(1), self.changed.notified()).await;
        }
    }

    async fn drop_expired(&self) {
        let expired = lock(&self.state).drop_expired(self.clock.now());
        for (hash, block) in expired {
            // A share may hold the block for longer, and only warm blocks' kept data is counted.
            block.kept.clear();
            self.store.uncache_block(hash).await;
        }
    }

    /// It waits for room until the `deadline`, if there is one.
    async fn load(
        &self,
        wanted: Wanted,
        deadline: Option<Instant>,
        keeper: &Keeper,
    ) -> Result<Block, Halt> {
        let Blob { hash, bytes } = wanted.blob;
        let room = self.find_room(wanted, deadline).await?;
        keeper.make_room(self);
        if self.room.memory.is_taken_by_others(bytes) {
            drop_kept(self, u64::MAX);
            if self.room.memory.is_taken_by_others(bytes) {
                return Err(Halt::Declined(MACHINE_IS_FULL.into()));
            }
        }
        let loaded = self.store.load_block(hash, bytes).await;
        Ok(Block {
            bytes: loaded.map_err(|error| Halt::Declined(error.to_string()))?,
            kept: KeptSlot::default(),
            _room: room,
        })
    }

    async fn find_room(
        &self,
        wanted: Wanted,
        deadline: Option<Instant>,
    ) -> Result<BlockRoom, Halt> {
        let Wanted { blob, need } = wanted;
        // An update that does not fit must not keep out a block of the snapshot that is served.
        while let Err(reason) = self.room.check_limit(self.warm_bytes(), blob.bytes) {
            let displaced = match need {
                Need::Now => lock(&self.state).take_one_for_later(),
                Need::Later => None,
            };
            displaced.ok_or(Halt::Declined(reason))?.kept.clear();
        }
        let room = self.room.take(blob.bytes);
        if self.room.is_overfull() {
            tracing::info!(block = %blob.hash, "a block waits for sessions to free their memory");
        }
        while self.room.is_overfull() {
            if deadline.is_some_and(|deadline| self.clock.now() >= deadline) {
                return Err(Halt::Declined(SESSIONS_HOLD_ROOM.into()));
            }
            sleep(ROOM_POLL).await;
            self.drop_expired().await;
            if lock(&self.state).next_to_load() != Some(wanted) {
                return Err(Halt::Overtaken);
            }
        }
        Ok(room)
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

    /// The smallest of the most urgent. While that waits for room, none as urgent would fit.
    fn next_to_load(&self) -> Option<Wanted> {
        self.cold()
            .max_by_key(|cold| (cold.need, Reverse(cold.blob.bytes)))
    }

    /// Returns the blocks that no lease wants, so that they are freed outside the lock.
    fn drop_expired(&mut self, now: Instant) -> Vec<(Hash, Arc<Block>)> {
        let leases = self.leases.len();
        self.leases
            .retain(|_, lease| now - lease.renewed < LEASE_TIME);
        if self.leases.len() != leases {
            self.unite_leases();
        }
        self.declined
            .retain(|_, failure| now - failure.at < DECLINE_TIME);
        let wanted = &self.wanted;
        let is_unwanted = |hash: &Hash, _: &mut _| !wanted.contains_key(hash);
        self.warm.extract_if(.., is_unwanted).collect()
    }

    /// Takes out one warm block that the worker is ready without.
    fn take_one_for_later(&mut self) -> Option<Arc<Block>> {
        let is_for_later = |hash: &Hash, _: &mut _| {
            self.wanted
                .get(hash)
                .is_some_and(|wanted| wanted.need == Need::Later)
        };
        let (_, block) = self.warm.extract_if(.., is_for_later).next()?;
        Some(block)
    }
}
