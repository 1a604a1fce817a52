//! Spends spare memory on data that a scheme derives from a block to scan it faster.
//!
//! A block's data is derived after its first scan, so only blocks that are really read here take
//! memory. Blocks and sessions come first: a new one drops kept data until everything fits again.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, Weak},
};

use cbpir_core::{Aligned, SchemeSpec, plan::Plan, schemes::Scanner};
use cbpir_service::lock;
use tokio::{sync::Notify, task::spawn_blocking};

use crate::{
    blocks::{Block, Blocks},
    room::Room,
};

/// What is kept for one block: the data of one scheme at most.
#[derive(Default)]
pub(crate) struct KeptSlot(Mutex<Option<(SchemeSpec, Arc<Aligned>)>>);

impl KeptSlot {
    pub(crate) fn get(&self, scheme: SchemeSpec) -> Option<Arc<Aligned>> {
        let kept = lock(&self.0);
        kept.as_ref()
            .filter(|(owner, _)| *owner == scheme)
            .map(|(_, data)| data.clone())
    }

    pub(crate) fn clear(&self) {
        lock(&self.0).take();
    }

    fn bytes(&self) -> u64 {
        lock(&self.0)
            .as_ref()
            .map_or(0, |(_, data)| data.len() as u64)
    }
}

pub(crate) fn kept_bytes(blocks: &Blocks) -> u64 {
    blocks.all().iter().map(|block| block.kept.bytes()).sum()
}

/// Drops at least `bytes` of kept data, or all of it.
pub(crate) fn drop_kept(blocks: &Blocks, mut bytes: u64) {
    for block in blocks.all() {
        if bytes == 0 {
            break;
        }
        bytes = bytes.saturating_sub(block.kept.bytes());
        block.kept.clear();
    }
}

pub(crate) struct Keeper {
    room: Arc<Room>,
    most: u64,
    wanted: Mutex<VecDeque<(Plan, Weak<Block>)>>,
    changed: Notify,
}

impl Keeper {
    pub(crate) fn new(room: Arc<Room>, most: Option<u64>) -> Self {
        let most = most.unwrap_or(u64::MAX);
        Self {
            room,
            most,
            wanted: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// Notes that `plan` has scanned `blocks`, if nothing else is waiting to be derived.
    pub(crate) fn scanned(&self, plan: &Plan, blocks: &[Arc<Block>]) {
        let mut wanted = lock(&self.wanted);
        if wanted.is_empty() {
            let gains = |block: &&Arc<Block>| plan.scanner().derived_bytes(block.bytes.len()) > 0;
            let bare = (blocks.iter().filter(gains)).filter(|block| block.kept.bytes() == 0);
            wanted.extend(bare.map(|block| (plan.clone(), Arc::downgrade(block))));
        }
        if !wanted.is_empty() {
            self.changed.notify_one();
        }
    }

    /// Drops kept data until it fits beside the blocks and the reserved sessions.
    pub(crate) fn make_room(&self, blocks: &Blocks) {
        drop_kept(blocks, kept_bytes(blocks).saturating_sub(self.allowance()));
    }

    /// Derives the wanted blocks' data for ever, one at a time. It has a thread of its own, since
    /// on the pool a busy worker would never get to it.
    pub(crate) async fn derive_wanted(&self, blocks: &Blocks) {
        loop {
            let next = lock(&self.wanted).pop_front();
            let Some((plan, block)) = next else {
                self.changed.notified().await;
                continue;
            };
            let Some(block) = block.upgrade().filter(|block| block.kept.bytes() == 0) else {
                continue;
            };
            let bytes = plan.scanner().derived_bytes(block.bytes.len()) as u64;
            if kept_bytes(blocks) + bytes > self.allowance()
                || !self.room.memory.leaves_room_for_others(bytes)
            {
                lock(&self.wanted).clear();
                continue;
            }
            let derive = move || {
                let data = derive(&**plan.scanner(), &block.bytes, bytes as usize);
                *lock(&block.kept.0) = data.map(|data| (plan.scheme(), Arc::new(data)));
            };
            let _ = spawn_blocking(derive).await;
            self.make_room(blocks);
        }
    }

    fn allowance(&self) -> u64 {
        self.room.spare().min(self.most)
    }
}

fn derive(scanner: &dyn Scanner, raw: &[u8], bytes: usize) -> Option<Aligned> {
    let mut data = Aligned::in_pages(bytes)?;
    scanner.derive(raw, &mut data);
    Some(data)
}
