//! What each snapshot holds, and the clients that check every lookup against that.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use cbpir_client::blocking;
use cbpir_core::SecretRng;
use rand::RngExt;
use serde_json::Value;

use crate::lists::{List, look_up};

/// Lookups are for so many keys, of which about a fifth are absent at any time.
const KEYS: usize = 600;

pub(super) fn random_key(rng: &mut SecretRng) -> String {
    format!("k{}", rng.random_range(0..KEYS))
}

#[derive(Default)]
pub(super) struct Truth {
    snapshots: Mutex<Snapshots>,
    /// Lookups that gave the right value, or a true "absent".
    pub(super) checked: AtomicU64,
    /// Failures are in order while one of these runs.
    pub(super) outages: Excuse,
    pub(super) lies: Excuse,
    pub(super) is_over: AtomicBool,
}

#[derive(Default)]
struct Snapshots {
    by_name: HashMap<String, Arc<List>>,
    /// A snapshot can answer before the command that publishes it has printed its name.
    newest: Arc<List>,
}

/// A kind of time in which lookups may fail.
#[derive(Default)]
pub(super) struct Excuse {
    /// Counts its starts and its ends, so it is odd during such a time.
    edges: AtomicU64,
    pub(super) failures: AtomicU64,
}

impl Excuse {
    pub(super) fn during(&self, act: impl FnOnce()) {
        self.edges.fetch_add(1, SeqCst);
        act();
        self.edges.fetch_add(1, SeqCst);
    }

    /// Counts a failure, if its lookup has met such a time since it saw these `edges`.
    fn covers(&self, edges: u64) -> bool {
        let covers = edges % 2 == 1 || edges != self.edges.load(SeqCst);
        self.failures.fetch_add(covers.into(), SeqCst);
        covers
    }
}

impl Truth {
    pub(super) fn newest(&self) -> List {
        List::clone(&self.snapshots.lock().unwrap().newest)
    }

    /// Runs a `command` that publishes these `entries`, and returns its summary.
    pub(super) fn publish(&self, entries: List, command: impl FnOnce(&List) -> Value) -> Value {
        let entries = Arc::new(entries);
        self.snapshots.lock().unwrap().newest = entries.clone();
        let summary = command(&entries);
        let name = summary["snapshot"].as_str().unwrap().into();
        self.snapshots.lock().unwrap().by_name.insert(name, entries);
        summary
    }

    /// Looks keys up with each of `clients` in turn, until the test is over.
    pub(super) fn check(&self, clients: &[blocking::Client], mut rng: SecretRng) {
        let excuses = [&self.outages, &self.lies];
        for client in clients.iter().cycle() {
            if self.is_over.load(SeqCst) {
                return;
            }
            let (key, edges) = (
                random_key(&mut rng),
                excuses.map(|it| it.edges.load(SeqCst)),
            );
            match look_up(client, &[&key]) {
                Ok((found, snapshot)) => {
                    let all = self.snapshots.lock().unwrap();
                    let entries = all.by_name.get(&snapshot).unwrap_or(&all.newest);
                    assert!(found.get(&key) == entries.get(&key), "{key} is wrong");
                    self.checked.fetch_add(1, SeqCst);
                }
                Err(error) => {
                    let mut excuses = excuses.iter().zip(edges);
                    assert!(excuses.any(|(it, edges)| it.covers(edges)), "{error}");
                    std::thread::sleep(std::time::Duration::from_millis(20));
                }
            }
        }
    }
}

/// Ends the test for every thread when any of them ends, also by a panic.
pub(super) struct EndOnDrop<'a>(pub(super) &'a Truth);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}
