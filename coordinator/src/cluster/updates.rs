//! Follows the store: a published snapshot is loaded, then served, then retired.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use cbpir_core::{Hash, wire::Phase};
use cbpir_service::lock;
use tokio::time::sleep;

use super::{Cluster, Member, Snapshot, State, reconcile::Placement};

/// How long sessions on a retired snapshot may keep the next update from loading. After that they
/// keep the blocks that their shares hold, but cannot be replayed.
const ROOM_WAIT: Duration = Duration::from_secs(60);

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
        let is_overdue = self.in_the_way.is_some_and(|since| now - since > ROOM_WAIT);
        (is_closed && !self.snapshot.is_pinned()) || is_overdue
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
        let none = "the store has none yet; `cbpir build` publishes one";
        self.note_fault("a snapshot", published.is_empty().then(|| none.into()));
        let Some((newest, older)) = published.split_last() else {
            return Ok(());
        };
        let read = self.read(newest.snapshot).await;
        // A coordinator that starts during an update, or after a bad one, serves what came before.
        let mut fallback = None;
        if let Some(previous) = older.last().filter(|_| self.inspect(State::serves_nothing))
            && let Ok(snapshot) = self.read(previous.snapshot).await
            && self.inspect(|state| state.should_fall_back(&snapshot, read.as_deref().ok()))
        {
            fallback = Some((snapshot, previous.number));
        }
        let changed = match fallback {
            Some((snapshot, number)) => {
                lock(&self.state).serve_next(snapshot, number, self.clock.now())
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

    async fn read(&self, id: Hash) -> Result<Arc<Snapshot>, cbpir_store::Error> {
        let known = self.inspect(|state| state.tracked(id).map(|known| known.snapshot.clone()));
        if let Some(snapshot) = known {
            return Ok(snapshot);
        }
        let stored = self.store.snapshot(id).await?;
        self.note_fault("a hint", stored.damage.first().map(ToString::to_string));
        Ok(Snapshot::new(id, stored, &self.settings.schemes))
    }
}

impl State {
    fn tracked(&self, id: Hash) -> Option<&Tracked> {
        self.snapshots
            .iter()
            .find(|tracked| tracked.snapshot.id == id)
    }

    fn serves_nothing(&self) -> bool {
        self.snapshots
            .iter()
            .all(|tracked| tracked.phase == Phase::Loading)
    }

    /// Whether to serve the `previous` snapshot first, since the `newest` is unreadable, cannot be
    /// loaded, or is still to replace it on the workers.
    fn should_fall_back(&self, previous: &Snapshot, newest: Option<&Snapshot>) -> bool {
        let is_declined = |snapshot: &Snapshot| {
            self.tracked(snapshot.id)
                .is_some_and(|own| own.placement.declined_by_all().is_some())
        };
        let is_still_warm = |newest: &Snapshot| {
            let shared: HashSet<_> = newest.blocks.iter().collect();
            let mut own = previous
                .blocks
                .iter()
                .filter(|block| !shared.contains(block));
            own.any(|block| {
                self.members
                    .values()
                    .filter_map(Member::live_report)
                    .any(|report| report.has_warm(block.hash))
            })
        };
        !is_declined(previous)
            && newest.is_none_or(|newest| is_declined(newest) || is_still_warm(newest))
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
