//! Keeps each database's newest snapshot warm on whatever workers are alive.
//!
//! Three loops gather facts: addresses, workers' reports and published snapshots. A fourth turns
//! them into leases for the workers and an immutable [`View`] for sessions.

mod database;
mod follow;
mod members;
mod reconcile;
mod served;
mod shelf;
mod snapshot;
mod spread;
mod trust;
mod view;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use cbpir_core::{DatabaseName, RandomId, keys::SealKey};
use cbpir_service::{Clock, Listener, StartError, lock, read_secret};
use cbpir_store::Store;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

pub(crate) use self::{
    database::Candidate,
    members::Member,
    served::{Offered, Placed, Served},
    snapshot::{Snapshot, SnapshotPin},
    trust::OnTrial,
    view::{Choice, LiveWorker, View},
};
use self::{database::Database, shelf::Shelf};
use crate::{
    CoordinatorSettings,
    link::{Address, Dialer},
};

/// Grace periods end without any event, so the facts are looked at again this often.
const TICK: Duration = Duration::from_millis(250);

pub(crate) struct Cluster {
    /// Names this coordinator's leases.
    id: RandomId,
    store: Store,
    settings: CoordinatorSettings,
    dialer: Dialer,
    shelf: Shelf,
    seal_keys: Vec<SealKey>,
    clock: Clock,
    state: Mutex<State>,
    changed: Notify,
    view: watch::Sender<Arc<View>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) members: BTreeMap<Address, Member>,
    /// When each worker id was last alive and not draining.
    last_seen: BTreeMap<String, Instant>,
    databases: BTreeMap<DatabaseName, Database>,
    has_started: bool,
    has_polled_store: bool,
    has_listed_workers: bool,
    /// Why the store or a name cannot be read just now, by subject.
    pub(crate) faults: BTreeMap<String, String>,
}

impl Cluster {
    pub(crate) fn new(
        store: Store,
        settings: &CoordinatorSettings,
        listener: &Listener,
        clock: Clock,
    ) -> Result<Self, StartError> {
        let read = |path: &PathBuf| read_secret(path)?.parse().map_err(StartError::file(path));
        Ok(Self {
            seal_keys: settings
                .seal_keys
                .iter()
                .map(read)
                .collect::<Result<_, _>>()?,
            id: RandomId::generate(),
            shelf: Shelf::new(store.clone(), listener.memory()),
            store,
            settings: settings.clone(),
            dialer: Dialer::new(listener.settings())?,
            clock,
            state: Mutex::default(),
            changed: Notify::new(),
            view: watch::Sender::default(),
        })
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub(crate) fn views(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&lock(&self.state))
    }

    /// The downloads that are held in memory.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.shelf.held_bytes()
    }

    pub(crate) async fn run(self: &Arc<Self>) {
        let reconcile = async {
            loop {
                let view = lock(&self.state).reconcile(&self.settings, self.clock.now());
                self.view.send_replace(Arc::new(view));
                let _ = timeout(TICK, self.changed.notified()).await;
            }
        };
        tokio::join!(self.follow_workers(), self.follow_store(), reconcile);
    }

    /// Records whether `subject` can be read, and logs a fault when it is new.
    pub(crate) fn note_fault(&self, subject: &str, fault: Option<String>) {
        let faults = &mut lock(&self.state).faults;
        let Some(fault) = fault else {
            faults.remove(subject);
            return;
        };
        if faults.insert(subject.into(), fault.clone()).is_none() {
            tracing::warn!(fault, "cannot read {subject}");
        }
    }
}
