//! Whether a worker's sums are believed.
//!
//! A worker that has given a wrong sum gets no clients' queries. It is told to load its blocks
//! afresh, which mends a fault of its memory, and is then tried again.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use cbpir_core::{Hash, RandomId};
use cbpir_service::lock;

use super::{Cluster, LiveWorker, Member};
use crate::link::Address;

/// The wait before a worker's first trial. It doubles with each further fault, so that a worker that
/// is wrong now and then is mostly out of use.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Trust {
    /// The wrong sums that it was caught at.
    pub(crate) faults: u32,
    lost: Option<Distrust>,
    /// The last request to reload that it has answered.
    pub(super) reloaded: Option<RandomId>,
}

struct Distrust {
    cause: String,
    reload: RandomId,
    trial_at: Instant,
}

/// A distrusted worker that has loaded its blocks afresh.
pub(crate) struct OnTrial {
    pub(crate) worker: LiveWorker,
    pub(crate) warm: HashSet<Hash>,
}

impl Trust {
    pub(crate) fn is_lost(&self) -> bool {
        self.lost.is_some()
    }

    /// Why the worker is distrusted, if it is.
    pub(crate) fn cause(&self) -> Option<&str> {
        self.lost.as_ref().map(|lost| &*lost.cause)
    }

    pub(super) fn wanted_reload(&self) -> Option<RandomId> {
        self.lost.as_ref().map(|lost| lost.reload)
    }
}

impl Member {
    pub(super) fn distrust(&mut self, cause: String, now: Instant) {
        let wait = FIRST_WAIT.saturating_mul(2u32.saturating_pow(self.trust.faults));
        self.trust.faults += 1;
        self.trust.lost = Some(Distrust {
            cause,
            reload: RandomId::generate(),
            trial_at: now + wait.min(LONGEST_WAIT),
        });
        // Its running shares are replayed elsewhere.
        std::mem::take(&mut self.lost).cancel();
        self.link.probe.notify_one();
    }

    fn on_trial(&self, now: Instant) -> Option<OnTrial> {
        let (lost, report) = (self.trust.lost.as_ref()?, self.live_report()?);
        let is_afresh = self.trust.reloaded == Some(lost.reload) && !self.is_loading();
        (is_afresh && lost.trial_at <= now).then(|| OnTrial {
            worker: LiveWorker::new(self, report),
            warm: report.warm.iter().copied().collect(),
        })
    }
}

impl Cluster {
    pub(crate) fn distrust(&self, worker: &LiveWorker, cause: String) {
        let address = worker.link.address.to_string();
        tracing::error!(address, id = worker.id, cause, "a worker is distrusted");
        let now = self.clock.now();
        self.change(&worker.link.address, |member| member.distrust(cause, now));
    }

    pub(crate) fn trust_again(&self, worker: &LiveWorker) {
        let address = worker.link.address.to_string();
        tracing::info!(address, id = worker.id, "a worker is trusted again");
        self.change(&worker.link.address, |member| member.trust.lost = None);
    }

    pub(crate) fn due_for_trial(&self) -> Vec<OnTrial> {
        let (state, now) = (lock(&self.state), self.clock.now());
        let members = state.members.values();
        members.filter_map(|member| member.on_trial(now)).collect()
    }

    fn change(&self, address: &Address, change: impl FnOnce(&mut Member)) {
        lock(&self.state).members.get_mut(address).map(change);
        self.changed.notify_one();
    }
}
