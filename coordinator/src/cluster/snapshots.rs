//! Follows the store: a published snapshot is loaded, then served, then retired.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use cbpir_core::{
    Hash, Layout,
    data::{Blob, Hint, Manifest},
    wire::{Phase, SnapshotInfo},
};
use cbpir_service::lock;
use tokio::time::{Instant, sleep};

use super::{Cluster, Member, State, reconcile::Targets};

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
    /// Each session holds a clone, and the snapshot stays on the workers until none does.
    pub(crate) users: Arc<()>,
}

impl Snapshot {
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

pub(super) struct Tracked {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) number: u64,
    pub(super) phase: Phase,
    /// When a retiring snapshot stops taking new retrievals.
    pub(super) closes: Option<Instant>,
    pub(super) targets: Targets,
    /// Since when a later snapshot has been waiting for its room.
    in_the_way: Option<Instant>,
}

impl Tracked {
    pub(super) fn is_finished(&self) -> bool {
        let is_closed = self.closes.is_some_and(|closes| closes <= Instant::now());
        (is_closed && Arc::strong_count(&self.snapshot.users) == 1)
            || self
                .in_the_way
                .is_some_and(|since| since.elapsed() > ROOM_WAIT)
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
                lock(&self.state).aim_at(snapshot, previous.number)
            }
            None => {
                let (snapshot, mut state) = (read?, lock(&self.state));
                !state.is_busy_loading(snapshot.id) && state.aim_at(snapshot, newest.number)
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
                let (hints, users) = Default::default();
                Arc::new(Snapshot {
                    id,
                    manifest,
                    stored,
                    hints,
                    users,
                })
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
                .is_some_and(|own| own.targets.declined_by_all().is_some())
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
            other.phase == Phase::Loading && other.targets.declined_by_all().is_none()
        };
        self.tracked(next).is_none() && self.snapshots.iter().any(is_under_way)
    }

    /// Makes `snapshot` the one to serve next, and returns whether that is news.
    fn aim_at(&mut self, snapshot: Arc<Snapshot>, number: u64) -> bool {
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
            old.closes = Some(Instant::now());
            old.in_the_way.get_or_insert_with(Instant::now);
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
            targets: Targets::default(),
        };
        self.snapshots.insert(0, tracked);
        true
    }
}
