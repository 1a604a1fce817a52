//! Checks what clients will download, and holds the small ones in memory.
//!
//! Workers check their blocks, but nobody else reads an index or a mask before a client does. So a
//! snapshot takes over only once these are checked here. What is held also outlasts an outage of the
//! store, and later damage to it.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use cbpir_core::{Hash, format::Blob};
use cbpir_service::{Memory, holding, lock};
use cbpir_store::{Error, Store};

use super::Snapshot;

/// A larger download is streamed from the store, and so is a larger table.
pub(super) const SMALL_BYTES: u64 = 16 << 20;

pub(super) struct Shelf {
    store: Store,
    limit: u64,
    used: Arc<AtomicU64>,
    /// Snapshots share most of their downloads, which are then read and held once.
    checked: Mutex<HashMap<Blob, Weak<Checked>>>,
}

/// A download that was sound when it was read.
struct Checked {
    /// These keep their space for as long as any response still has them.
    held: Option<Bytes>,
}

/// Bytes of the shelf, until this is dropped.
struct Space {
    bytes: u64,
    used: Arc<AtomicU64>,
}

impl Drop for Space {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

/// The checked downloads of one snapshot.
#[derive(Default)]
pub(crate) struct Stock(HashMap<Hash, Arc<Checked>>);

impl Stock {
    /// The bytes of a download, if they are in memory.
    pub(crate) fn held(&self, hash: Hash) -> Option<Bytes> {
        self.0.get(&hash)?.held.clone()
    }
}

impl Shelf {
    /// It takes up to an eighth of the `memory`.
    pub(super) fn new(store: Store, memory: Memory) -> Self {
        Self {
            store,
            limit: memory.bytes() / 8,
            used: Arc::default(),
            checked: Mutex::default(),
        }
    }

    pub(super) fn held_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Fails unless every download of `snapshot` is sound.
    pub(super) async fn stock(&self, snapshot: &Snapshot) -> Result<Stock, Error> {
        lock(&self.checked).retain(|_, checked| checked.strong_count() > 0);
        let mut stock = Stock::default();
        for &blob in &snapshot.to_check {
            let known = lock(&self.checked).get(&blob).and_then(Weak::upgrade);
            let checked = match known {
                Some(checked) => checked,
                None => Arc::new(self.check(blob).await?),
            };
            lock(&self.checked).insert(blob, Arc::downgrade(&checked));
            stock.0.insert(blob.hash, checked);
        }
        Ok(stock)
    }

    async fn check(&self, blob: Blob) -> Result<Checked, Error> {
        let held = match self.space_for(blob.bytes) {
            Some(space) => Some(holding(self.store.read_whole(blob).await?, space)),
            None => self.store.check_whole(blob).await.map(|()| None)?,
        };
        Ok(Checked { held })
    }

    fn space_for(&self, bytes: u64) -> Option<Space> {
        if bytes > SMALL_BYTES {
            return None;
        }
        let before = self.used.fetch_add(bytes, Relaxed);
        let used = self.used.clone();
        Some(Space { bytes, used }).filter(|_| before + bytes <= self.limit)
    }
}
