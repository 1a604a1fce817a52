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

use super::{Cluster, State, reconcile::Targets};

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
        SnapshotInfo {
            id: self.id,
            manifest: self.stored.clone(),
            hints: lock(&self.hints).clone(),
        }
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
}

impl Tracked {
    pub(super) fn is_finished(&self) -> bool {
        self.closes.is_some_and(|closes| closes <= Instant::now())
            && Arc::strong_count(&self.snapshot.users) == 1
    }
}

impl Cluster {
    pub(super) async fn follow_store(&self) {
        loop {
            let outcome = self.poll_store().await;
            self.note_fault("the store", outcome.err().map(|error| error.to_string()));
            sleep(self.settings.poll_interval.max(Duration::from_millis(10))).await;
        }
    }

    async fn poll_store(&self) -> Result<(), cbpir_store::Error> {
        let published = self.store.published().await?;
        lock(&self.state).published = published.iter().map(|entry| entry.snapshot).collect();
        let Some(newest) = published.last() else {
            return Ok(());
        };
        let id = newest.snapshot;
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
        let hints = self.store.hints(id).await?;
        *lock(&snapshot.hints) = hints;
        if lock(&self.state).aim_at(snapshot, newest.number) {
            self.changed.notify_one();
        }
        Ok(())
    }
}

impl State {
    fn tracked(&self, id: Hash) -> Option<&Tracked> {
        self.snapshots
            .iter()
            .find(|tracked| tracked.snapshot.id == id)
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
        for closes in self
            .snapshots
            .iter_mut()
            .filter_map(|old| old.closes.as_mut())
        {
            *closes = Instant::now();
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
            targets: Targets::default(),
        };
        self.snapshots.insert(0, tracked);
        true
    }
}
