//! Counts what clients have asked of each database, by scheme.

use std::{collections::BTreeMap, sync::Mutex};

use cbpir_core::{DatabaseName, Mode, plan::Plan};
use cbpir_service::lock;

#[derive(Default)]
pub(crate) struct Traffic(Mutex<BTreeMap<(DatabaseName, &'static str), Counts>>);

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// Retrievals that were summed. A lookup takes one for each table that it queries.
    pub(crate) lookups: u64,
    pub(crate) failed: u64,
    pub(crate) received_bytes: u64,
    pub(crate) sent_bytes: u64,
}

impl Traffic {
    pub(crate) fn count_retrieval(&self, database: DatabaseName, plan: &Plan, is_summed: bool) {
        let mut all = lock(&self.0);
        let counts = all.entry((database, plan.scheme().name())).or_default();
        if is_summed {
            counts.lookups += 1;
            counts.received_bytes += plan.upload_bytes();
            counts.sent_bytes += plan.download_bytes();
        } else {
            counts.failed += 1;
        }
    }

    /// Indexes, masks and hints count with whole tables, since a request does not say its scheme.
    pub(crate) fn count_download(&self, database: DatabaseName, bytes: u64) {
        let key = (database, Mode::Download.name());
        lock(&self.0).entry(key).or_default().sent_bytes += bytes;
    }

    pub(crate) fn has_seen(&self, database: DatabaseName, scheme: &'static str) -> bool {
        lock(&self.0).contains_key(&(database, scheme))
    }

    pub(crate) fn all(&self) -> BTreeMap<(DatabaseName, &'static str), Counts> {
        lock(&self.0).clone()
    }
}
