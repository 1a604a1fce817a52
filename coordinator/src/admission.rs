//! The open sessions, and the limits that decide whether one more may open.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use cbpir_core::{RandomId, plan::Capacity, wire::ProblemKind};
use cbpir_service::{ApiError, Budget, lock};
use tokio::time::sleep;

use crate::{
    Limits,
    clients::{Claim, Clients},
    session::{Session, Terms},
};

pub(crate) struct Sessions {
    limits: Limits,
    budget: Budget,
    clients: Clients,
    open: Mutex<HashMap<RandomId, Held>>,
}

struct Held {
    session: Arc<Session>,
    /// A session that one request owns ends with that request instead.
    expires: bool,
}

/// A retrieval that an idle cluster would admit.
pub(crate) struct Request {
    pub(crate) client: IpAddr,
    pub(crate) terms: Terms,
    pub(crate) capacity: Capacity,
    pub(crate) worker_budget: u64,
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
            clients: Clients::new(limits.client_sessions),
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
            .map(|held| held.session.remaining_seconds())
            .sum()
    }

    pub(crate) fn get(&self, id: RandomId) -> Result<Arc<Session>, ApiError> {
        lock(&self.open)
            .get(&id)
            .map(|held| held.session.clone())
            .ok_or_else(|| {
                let detail = "there is no such session: it is closed or expired, or a load balancer does not \
                          hash on the Cbpir-Affinity header";
                ApiError::new(ProblemKind::UnknownSession, detail)
            })
    }

    /// Counts a body of up to `bytes` against its client while it arrives.
    pub(crate) fn claim_body(&self, client: IpAddr, bytes: u64) -> Result<Claim, ApiError> {
        self.clients
            .claim(client, [bytes, 0], [self.budget.limit(), 0])
    }

    /// Reserves the session's memory, if every limit leaves room for it now.
    pub(crate) fn admit(
        &self,
        id: RandomId,
        request: Request,
        expires: bool,
    ) -> Result<Admitted, ApiError> {
        let Request {
            client,
            terms,
            capacity,
            worker_budget,
        } = request;
        let mut open = lock(&self.open);
        if let Some(held) = open.get(&id) {
            return Ok(Admitted::Already(held.session.clone()));
        }
        let Limits {
            sessions,
            queued_work,
            ..
        } = self.limits;
        if open.len() >= sessions {
            let detail = format!("the limit of {sessions} open sessions is reached");
            return Err(ApiError::new(ProblemKind::Busy, detail));
        }
        let wait = self.wait_for(client, &open, capacity.threads);
        if wait > queued_work.as_secs_f64() {
            let detail = format!("{wait:.1} s of work is queued, and the limit is {queued_work:?}");
            return Err(ApiError::new(ProblemKind::Overloaded, detail));
        }
        let here = terms.plan.coordinator_bytes(&capacity);
        let on_worker = terms.plan.worker_bytes(capacity.share_blocks, terms.parts);
        let claim = self.clients.claim(
            client,
            [here, on_worker],
            [self.budget.limit(), worker_budget],
        )?;
        let session = Arc::new(Session::new(terms, claim, self.budget.reserve(here)?));
        open.insert(
            id,
            Held {
                session: session.clone(),
                expires,
            },
        );
        Ok(Admitted::New(session))
    }

    /// The seconds of queued work that count against `client`: all of its own, and of each other
    /// client what can run now, up to half of the limit. So no client shuts the others out, by a
    /// heavy retrieval or by one whose query it never sends.
    fn wait_for(&self, client: IpAddr, open: &HashMap<RandomId, Held>, threads: u32) -> f64 {
        let mut waits = HashMap::<_, f64>::new();
        for Held { session, .. } in open.values() {
            if session.client() == client || session.is_running() {
                *waits.entry(session.client()).or_default() +=
                    session.remaining_seconds() / f64::from(threads.max(1));
            }
        }
        let own = waits.remove(&client).unwrap_or(0.0);
        let most = self.limits.queued_work.as_secs_f64() / 2.0;
        own + waits.into_values().map(|wait| wait.min(most)).sum::<f64>()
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
