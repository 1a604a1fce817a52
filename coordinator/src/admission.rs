//! The open sessions, and the limits that decide whether one more may open.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use cbpir_core::{RandomId, plan::Capacity, wire::ProblemKind};
use cbpir_service::{ApiError, Budget, lock};
use tokio::time::sleep;

use crate::{
    Limits,
    session::{Session, Terms},
};

pub(crate) struct Sessions {
    limits: Limits,
    budget: Budget,
    open: Mutex<HashMap<RandomId, Held>>,
}

struct Held {
    session: Arc<Session>,
    /// A session that one request owns ends with that request instead.
    expires: bool,
}

pub(crate) enum Admitted {
    New(Arc<Session>),
    /// The request is a repeat.
    Already(Arc<Session>),
}

impl Sessions {
    pub(crate) fn new(limits: Limits, budget: Budget) -> Self {
        Self {
            limits,
            budget,
            open: Mutex::default(),
        }
    }

    pub(crate) fn budget(&self) -> &Budget {
        &self.budget
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.open).len()
    }

    pub(crate) fn queued_seconds(&self) -> f64 {
        lock(&self.open)
            .values()
            .map(|held| held.session.queued_seconds())
            .sum()
    }

    pub(crate) fn get(&self, id: RandomId) -> Result<Arc<Session>, ApiError> {
        lock(&self.open)
            .get(&id)
            .map(|held| held.session.clone())
            .ok_or_else(|| {
                let detail = "there is no such session here: it is closed, expired or another's";
                ApiError::new(ProblemKind::UnknownSession, detail)
            })
    }

    /// Reserves the session's memory, if every limit leaves room for it now.
    pub(crate) fn admit(
        &self,
        id: RandomId,
        terms: Terms,
        capacity: &Capacity,
        expires: bool,
    ) -> Result<Admitted, ApiError> {
        let mut open = lock(&self.open);
        if let Some(held) = open.get(&id) {
            return Ok(Admitted::Already(held.session.clone()));
        }
        let all = || open.values().map(|held| &held.session);
        let own = || all().filter(|session| session.terms.client == terms.client);
        let own_bytes: u64 = own().map(|session| session.memory.bytes()).sum();
        let bytes = terms.plan.coordinator_bytes(capacity);
        let wait = all().map(|session| session.queued_seconds()).sum::<f64>()
            / f64::from(capacity.threads.max(1));

        let Limits {
            sessions,
            client_sessions,
            queued_work,
            ..
        } = self.limits;
        let busy = |detail: String| Err(ApiError::new(ProblemKind::Busy, detail));
        if open.len() >= sessions {
            return busy(format!("the limit of {sessions} open sessions is reached"));
        }
        if own().count() >= client_sessions {
            return busy(format!(
                "one client may have {client_sessions} open sessions"
            ));
        }
        // What is left shrinks with each client that hoards, but never to nothing.
        let free = self.budget.limit().saturating_sub(self.budget.reserved());
        if own_bytes > 0 && own_bytes + bytes > free.saturating_sub(bytes) {
            return busy("this client's sessions would hold more memory than is left".into());
        }
        if wait > queued_work.as_secs_f64() {
            let detail = format!("{wait:.1} s of work is queued, and the limit is {queued_work:?}");
            return Err(ApiError::new(ProblemKind::Overloaded, detail));
        }
        let session = Arc::new(Session::new(terms, self.budget.reserve(bytes)?));
        open.insert(
            id,
            Held {
                session: session.clone(),
                expires,
            },
        );
        Ok(Admitted::New(session))
    }

    /// Stops the session's work, here and on every worker.
    pub(crate) fn close(&self, id: RandomId) {
        let held = lock(&self.open).remove(&id);
        held.inspect(|held| held.session.closed.cancel());
    }

    pub(crate) fn close_all(&self) {
        lock(&self.open)
            .drain()
            .for_each(|(_, held)| held.session.closed.cancel());
    }

    /// Closes idle sessions, for ever.
    pub(crate) async fn expire(&self) {
        loop {
            sleep(Duration::from_millis(200)).await;
            let is_idle = |_: &_, held: &mut Held| {
                held.expires && held.session.idle_time() > self.limits.session_idle
            };
            let expired: Vec<_> = lock(&self.open).extract_if(is_idle).collect();
            if !expired.is_empty() {
                tracing::info!(sessions = expired.len(), "sessions expired");
            }
            expired
                .iter()
                .for_each(|(_, held)| held.session.closed.cancel());
        }
    }
}
