//! Follows the store: a published snapshot is loaded, then served, then retired.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use cbpir_core::{
    Hash, Layout,
    data::{Blob, Hint, Manifest},
    wire::{Phase, SnapshotInfo},
};
use cbpir_service::lock;
use tokio::time::sleep;

use super::{Cluster, Member, State, reconcile::Placement};

/// How long sessions on a retired snapshot may keep the next update from loading. After that they
/// keep the blocks that their shares have mapped, but cannot be replayed.
const ROOM_WAIT: Duration = Duration::from_secs(60);

/// A snapshot as read from the store.
pub(crate) struct Snapshot {
    pub(crate) id: Hash,
    manifest: Manifest,
    stored: Bytes,
    /// A hint may be added to a snapshot that is already served.
    hints: Mutex<Vec<Hint>>,
    pins: AtomicUsize,
}

/// Keeps a retired snapshot on the workers for a session that began on it.
pub(crate) struct SnapshotPin(Arc<Snapshot>);

impl Drop for SnapshotPin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Relaxed);
    }
}

impl Snapshot {
    fn new(id: Hash, manifest: Manifest, stored: Bytes) -> Arc<Self> {
        Arc::new(Self {
            id,
            manifest,
            stored,
            hints: Mutex::default(),
            pins: AtomicUsize::new(0),
        })
    }

    /// Six blocks that no store has. Each `version` is another snapshot.
    #[cfg(test)]
    pub(crate) fn example(version: u8) -> Arc<Self> {
        let contents = cbpir_core::data::Contents::records(12, 4000);
        let layout = Layout::new(12, 4096, 2).unwrap();
        let manifest = Manifest::new(layout, vec![Hash::of(&[version]); 6], contents).unwrap();
        let stored = manifest.encode();
        Self::new(Hash::of(&stored), manifest, stored.into())
    }

    pub(crate) fn pin(self: &Arc<Self>) -> SnapshotPin {
        self.pins.fetch_add(1, Relaxed);
        SnapshotPin(self.clone())
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.manifest.layout()
    }

    pub(crate) fn info(&self) -> SnapshotInfo {
        SnapshotInfo::new(self.id, self.stored.clone(), lock(&self.hints).clone())
    }

    /// The index, key list or hint with this `hash`.
    pub(crate) fn blob(&self, hash: Hash) -> Option<Blob> {
        let own = self.manifest.contents().blobs();
        let hints = lock(&self.hints);
        let mut all = own.into_iter().chain(hints.iter().map(|hint| hint.blob));
        all.find(|blob| blob.hash == hash)
    }
}

/// A snapshot that is loading, served or retiring.
pub(super) struct Tracked {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) number: u64,
    pub(super) phase: Phase,
    /// When a retiring snapshot stops taking new retrievals.
    pub(super) closes: Option<Instant>,
    pub(super) placement: Placement,
    /// Since when a later snapshot has been waiting for its room.
    in_the_way: Option<Instant>,
}

impl Tracked {
    /// Whether the workers may drop it.
    pub(super) fn is_finished(&self, now: Instant) -> bool {
        let is_closed = self.closes.is_some_and(|closes| closes <= now);
        let is_pinned = self.snapshot.pins.load(Relaxed) > 0;
        let is_overdue = self.in_the_way.is_some_and(|since| now - since > ROOM_WAIT);
        (is_closed && !is_pinned) || is_overdue
    }
}

impl Cluster {
    pub(super) async fn follow_store(&self) {
        loop {
            let outcome = self.poll_store().await;
            self.note_fault("the store", outcome.err().map(|error| error.to_string()));
            lock(&self.state).has_polled_store = true;
            sleep(self.settings.poll_interval.max(Duration::from_millis(10))).await;
        }
    }

    async fn poll_store(&self) -> Result<(), cbpir_store::Error> {
        let published = self.store.published().await?;
        lock(&self.state).published = published.iter().map(|entry| entry.snapshot).collect();
        let none = "the store has none yet; `cbpir build` publishes one";
        self.note_fault("a snapshot", published.is_empty().then(|| none.into()));
        let Some((newest, older)) = published.split_last() else {
            return Ok(());
        };
        let read = self.read(newest.snapshot).await;
        // A coordinator that starts during an update, or after a bad one, serves what came before.
        let fallback = older.last().filter(|previous| {
            self.inspect(|state| {
                state.should_fall_back(previous.snapshot, newest.snapshot, read.is_err())
            })
        });
        let changed = match fallback {
            Some(previous) => {
                let snapshot = self.read(previous.snapshot).await?;
                lock(&self.state).serve_next(snapshot, previous.number, self.clock.now())
            }
            None => {
                let (snapshot, mut state) = (read?, lock(&self.state));
                !state.is_busy_loading(snapshot.id)
                    && state.serve_next(snapshot, newest.number, self.clock.now())
            }
        };
        if changed {
            self.changed.notify_one();
        }
        Ok(())
    }

    /// The snapshot `id` with the hints that it has now.
    async fn read(&self, id: Hash) -> Result<Arc<Snapshot>, cbpir_store::Error> {
        let known = self.inspect(|state| state.tracked(id).map(|known| known.snapshot.clone()));
        let snapshot = match known {
            Some(snapshot) => snapshot,
            None => {
                let (manifest, stored) = self.store.manifest(id).await?;
                Snapshot::new(id, manifest, stored)
            }
        };
        // The schemes that need no hint can do without.
        let hints = self
            .store
            .hints(id)
            .await
            .map(|hints| *lock(&snapshot.hints) = hints);
        self.note_fault("the hints", hints.err().map(|error| error.to_string()));
        Ok(snapshot)
    }
}

impl State {
    fn tracked(&self, id: Hash) -> Option<&Tracked> {
        self.snapshots
            .iter()
            .find(|tracked| tracked.snapshot.id == id)
    }

    fn should_fall_back(&self, previous: Hash, newest: Hash, is_unreadable: bool) -> bool {
        let is_declined = |id| {
            self.tracked(id)
                .is_some_and(|own| own.placement.declined_by_all().is_some())
        };
        let mut holdings = self
            .members
            .values()
            .filter_map(Member::live_report)
            .flat_map(|report| &report.holdings);
        let is_warm =
            holdings.any(|holding| holding.snapshot == previous && !holding.warm.is_empty());
        self.snapshots
            .iter()
            .all(|tracked| tracked.phase == Phase::Loading)
            && !is_declined(previous)
            && (is_unreadable || is_declined(newest) || is_warm)
    }

    /// Whether another snapshot is loading and should finish first, since builds that come faster
    /// than workers load would otherwise never be served. A rollback waits for nothing.
    fn is_busy_loading(&self, next: Hash) -> bool {
        let is_under_way = |other: &Tracked| {
            other.phase == Phase::Loading && other.placement.declined_by_all().is_none()
        };
        self.tracked(next).is_none() && self.snapshots.iter().any(is_under_way)
    }

    /// Makes `snapshot` the one to serve next, and returns whether that is news.
    pub(super) fn serve_next(
        &mut self,
        snapshot: Arc<Snapshot>,
        number: u64,
        now: Instant,
    ) -> bool {
        let known = self
            .tracked(snapshot.id)
            .map(|known| (known.number, known.phase));
        if known.is_some_and(|(known, _)| known == number) {
            return false;
        }
        tracing::info!(snapshot = %snapshot.id, number, "found a new snapshot");
        self.snapshots
            .retain(|old| old.snapshot.id != snapshot.id && old.phase != Phase::Loading);
        // Workers need room for two snapshots and no more, so a third cuts the grace period short.
        for old in self
            .snapshots
            .iter_mut()
            .filter(|old| old.phase == Phase::Retiring)
        {
            old.closes = Some(now);
            old.in_the_way.get_or_insert(now);
        }
        let phase = match known {
            Some((_, Phase::Serving)) => Phase::Serving,
            _ => Phase::Loading,
        };
        let tracked = Tracked {
            snapshot,
            number,
            phase,
            closes: None,
            in_the_way: None,
            placement: Placement::default(),
        };
        self.snapshots.insert(0, tracked);
        true
    }
}
