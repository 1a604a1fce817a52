//! One database's snapshots, each of which is loaded, then served, then retired.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use cbpir_core::{
    DatabaseName, Hash,
    keys::{Sealer, Signature},
    wire::Phase,
};

use super::{Snapshot, shelf::Stock, spread::Placement};

/// How long sessions on a retired snapshot may keep the next update from loading. After that they
/// keep the blocks that their shares hold, but cannot be replayed.
const ROOM_WAIT: Duration = Duration::from_secs(60);

/// Workers need room for two whole snapshots, and for this much more in tables of changes.
const SPARE_BYTES: u64 = 128 << 20;

/// The most snapshots that take retrievals, however small their differences are.
const MOST_SNAPSHOTS: usize = 64;

/// How many retired tables are remembered, to tell their clients that they are gone.
const REMEMBERED_TABLES: usize = 256;

#[derive(Default)]
pub(super) struct Database {
    /// Newest first.
    pub(super) snapshots: Vec<Tracked>,
    /// The ids of the tables that were served lately and are no more, oldest first.
    pub(super) retired: VecDeque<Hash>,
    /// Whether its history has been read once, so that having no snapshot is no mere delay.
    pub(super) is_read: bool,
    /// Why it does not serve all that was published last, if that is so.
    pub(super) trouble: Option<String>,
}

/// A snapshot that may be served: its manifest and its downloads are checked.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) number: u64,
    pub(crate) published_at: SystemTime,
    pub(crate) stock: Arc<Stock>,
    pub(crate) signature: Option<Signature>,
    /// What evaluates clients' keys, if it is sealed.
    pub(crate) sealer: Option<Arc<Sealer>>,
}

impl Candidate {
    /// The time until its signature expires, if it has one that does.
    pub(crate) fn seconds_left(&self) -> Option<u64> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Some(self.signature?.expires?.saturating_sub(now.as_secs()))
    }
}

/// A snapshot that is loading, served or retiring.
pub(super) struct Tracked {
    pub(super) candidate: Candidate,
    pub(super) phase: Phase,
    /// When a retiring snapshot stops taking new retrievals.
    pub(super) closes: Option<Instant>,
    pub(super) is_withdrawn: bool,
    pub(super) placement: Placement,
    /// Since when a later snapshot has been waiting for its room.
    in_the_way: Option<Instant>,
}

impl Tracked {
    pub(super) fn snapshot(&self) -> &Arc<Snapshot> {
        &self.candidate.snapshot
    }

    /// Whether the workers may drop it.
    fn is_finished(&self, now: Instant) -> bool {
        let is_closed = self.closes.is_some_and(|closes| closes <= now);
        let is_overdue = self.in_the_way.is_some_and(|since| now - since > ROOM_WAIT);
        (is_closed && !self.snapshot().is_pinned()) || is_overdue
    }
}

impl Database {
    pub(super) fn in_phase(&self, phase: Phase) -> Option<&Tracked> {
        self.snapshots.iter().find(|tracked| tracked.phase == phase)
    }

    pub(super) fn tracked(&self, id: Hash) -> Option<&Tracked> {
        let mut all = self.snapshots.iter();
        all.find(|tracked| tracked.snapshot().id == id)
    }

    /// Whether an update must wait until sessions on an old snapshot have ended.
    pub(super) fn lacks_room(&self) -> bool {
        self.snapshots.iter().any(|old| old.in_the_way.is_some())
    }

    /// Whether another snapshot is loading and should finish first, since builds that come faster
    /// than workers load would otherwise never be served. One that is still warm waits for nothing.
    pub(super) fn is_busy_loading(&self, next: Hash) -> bool {
        let loading = self.in_phase(Phase::Loading);
        self.tracked(next).is_none()
            && loading.is_some_and(|other| other.placement.declined_by_all().is_none())
    }

    /// Makes `candidate` the one to serve next, and returns whether that is news.
    pub(super) fn serve_next(&mut self, candidate: Candidate, now: Instant) -> bool {
        let id = candidate.snapshot.id;
        let known = self.tracked(id);
        let phase = match known.map(|known| known.phase) {
            Some(Phase::Serving) => Phase::Serving,
            _ => Phase::Loading,
        };
        let is_known =
            |known: &Tracked| known.phase == phase && known.candidate.number == candidate.number;
        // If the served one is the newest again, whatever is loading has been withdrawn.
        let has_rival = phase == Phase::Serving && self.in_phase(Phase::Loading).is_some();
        if known.is_some_and(is_known) && !has_rival {
            return false;
        }
        self.snapshots
            .retain(|old| old.snapshot().id != id && old.phase != Phase::Loading);
        let tracked = Tracked {
            candidate,
            phase,
            closes: None,
            is_withdrawn: false,
            in_the_way: None,
            placement: Placement::default(),
        };
        self.snapshots.insert(0, tracked);
        self.make_room(now);
        true
    }

    /// Cuts the grace period short for the oldest snapshots, as far as workers have no room for them.
    /// Updates share their base, so many of those fit, and of whole builds only two.
    fn make_room(&mut self, now: Instant) {
        let sizes = self
            .snapshots
            .iter()
            .map(|one| one.snapshot().block_bytes());
        let room = sizes
            .max()
            .unwrap_or(0)
            .saturating_mul(2)
            .saturating_add(SPARE_BYTES);
        let (mut counted, mut used) = (HashSet::new(), 0u64);
        for (position, tracked) in self.snapshots.iter_mut().enumerate() {
            let blocks = tracked.snapshot().blocks.iter();
            let own = blocks.filter(|block| counted.insert(block.hash));
            used = own.fold(used, |sum, block| sum.saturating_add(block.bytes));
            if tracked.phase != Phase::Retiring {
                continue;
            }
            if used > room {
                tracked.in_the_way.get_or_insert(now);
            }
            if used > room || position >= MOST_SNAPSHOTS {
                tracked.closes = Some(now);
            }
        }
    }

    /// Serves the newest snapshot in place of the one before, which `closes` later.
    pub(super) fn promote(&mut self, name: DatabaseName, closes: Option<Instant>) {
        let [newest, older @ ..] = &mut self.snapshots[..] else {
            return;
        };
        if newest.phase != Phase::Loading {
            return;
        }
        newest.phase = Phase::Serving;
        let (snapshot, number) = (newest.snapshot().id, newest.candidate.number);
        tracing::info!(database = name.as_str(), %snapshot, number, "serving a snapshot");
        for old in older.iter_mut().filter(|old| old.phase == Phase::Serving) {
            (old.phase, old.closes) = (Phase::Retiring, closes);
        }
    }

    /// Takes no more retrievals. Returns whether it did until now.
    pub(super) fn close(&mut self, now: Instant) -> bool {
        let was_open = self
            .snapshots
            .iter()
            .any(|one| one.phase != Phase::Retiring);
        for tracked in &mut self.snapshots {
            (tracked.phase, tracked.closes) = (Phase::Retiring, Some(now));
        }
        was_open
    }

    /// Serves no plain snapshot any more. Returns whether it did until now.
    pub(super) fn withdraw_plain(&mut self, now: Instant) -> bool {
        let mut has_any = false;
        for tracked in &mut self.snapshots {
            if tracked.candidate.sealer.is_none() && !tracked.is_withdrawn {
                (tracked.phase, tracked.closes) = (Phase::Retiring, Some(now));
                (tracked.is_withdrawn, has_any) = (true, true);
            }
        }
        has_any
    }

    pub(super) fn drop_finished(&mut self, now: Instant) {
        let is_finished = |tracked: &mut Tracked| tracked.is_finished(now);
        for finished in self.snapshots.extract_if(.., is_finished) {
            let tables = finished.snapshot().tables().iter();
            self.retired.extend(tables.map(|table| table.id));
        }
        self.retired
            .drain(..self.retired.len().saturating_sub(REMEMBERED_TABLES));
    }
}
