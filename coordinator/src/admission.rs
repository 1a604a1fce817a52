//! The open sessions, and the limits that decide whether one more may open.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use cbpir_core::{RandomId, wire::ProblemKind};
use cbpir_service::{ApiError, Budget, Clock, lock};
use tokio::time::sleep;

use crate::{
    Limits,
    clients::{Claim, Clients},
    session::{Session, Terms},
};

/// How often idle sessions are looked for.
const SWEEP: Duration = Duration::from_millis(200);

pub(crate) struct Sessions {
    limits: Limits,
    budget: Budget,
    clients: Clients,
    clock: Clock,
    open: Mutex<HashMap<RandomId, Held>>,
}

struct Held {
    session: Arc<Session>,
    ends: Ends,
}

/// When a session ends if its client does not close it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ends {
    WhenIdle,
    /// One request runs the whole retrieval.
    WithItsRequest,
}

pub(crate) enum Admitted {
    New(Arc<Session>),
    /// The request is a repeat.
    Already(Arc<Session>),
}

impl Sessions {
    pub(crate) fn new(limits: Limits, budget: Budget, clock: Clock) -> Self {
        Self {
            limits,
            budget,
            clients: Clients::new(limits.sessions_of_one_client()),
            clock,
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

    /// Counts a body that is arriving as one of its client's sessions.
    pub(crate) fn claim_body(&self, client: IpAddr) -> Result<Claim, ApiError> {
        self.clients.claim(client)
    }

    /// Reserves the session's memory, if every limit leaves room for it now.
    pub(crate) fn admit(
        &self,
        id: RandomId,
        terms: Terms,
        ends: Ends,
    ) -> Result<Admitted, ApiError> {
        let mut open = lock(&self.open);
        if let Some(held) = open.get(&id) {
            return Ok(Admitted::Already(held.session.clone()));
        }
        if open.len() >= self.limits.sessions {
            let detail = format!(
                "the limit of {} open sessions is reached",
                self.limits.sessions
            );
            return Err(ApiError::new(ProblemKind::Busy, detail));
        }
        self.check_queue(&terms, &open)?;
        let session = self.reserve(terms)?;
        open.insert(
            id,
            Held {
                session: session.clone(),
                ends,
            },
        );
        Ok(Admitted::New(session))
    }

    /// A session that only memory can refuse, and that lasts until it is dropped. The coordinator's
    /// own checks use it as it is, since they must run on a busy cluster too.
    pub(crate) fn reserve(&self, terms: Terms) -> Result<Arc<Session>, ApiError> {
        let claim = self.clients.claim(terms.client)?;
        let bytes = terms.plan.coordinator_bytes(&terms.capacity);
        let memory = self.budget.reserve(terms.client, bytes)?;
        Ok(Arc::new(Session::new(
            terms,
            claim,
            memory,
            self.clock.clone(),
        )))
    }

    /// Fails if the cluster, or this client alone, has too much work queued.
    ///
    /// A client may queue half of the limit. Its first retrieval may be longer, or a large database
    /// could not be served at all, but it then counts against others as no more than that half.
    /// Sessions that wait for their queries hold up nobody, so they count only for their own client.
    fn check_queue(&self, new: &Terms, open: &HashMap<RandomId, Held>) -> Result<(), ApiError> {
        let threads = f64::from(new.capacity.threads.max(1));
        let mut queued = HashMap::<IpAddr, f64>::new();
        for Held { session, .. } in open.values() {
            if session.terms.client == new.client || session.is_running() {
                *queued.entry(session.terms.client).or_default() +=
                    session.remaining_seconds() / threads;
            }
        }
        let limit = self.limits.queued_work;
        let half = limit.as_secs_f64() / 2.0;
        let own = queued.remove(&new.client).unwrap_or(0.0);
        let all = own
            + queued
                .into_values()
                .map(|other| other.min(half))
                .sum::<f64>();
        let detail = if own > 0.0 && own + new.plan.work_seconds() / threads > half {
            format!(
                "{own:.1} s of work is queued for this client, which may have half of {limit:?}"
            )
        } else if all > limit.as_secs_f64() {
            format!("{all:.1} s of work is queued, and the limit is {limit:?}")
        } else {
            return Ok(());
        };
        Err(ApiError::new(ProblemKind::Overloaded, detail))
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

    fn close_idle(&self) {
        let is_idle = |_: &_, held: &mut Held| {
            held.ends == Ends::WhenIdle && held.session.idle_time() > self.limits.session_idle
        };
        let expired: Vec<_> = lock(&self.open).extract_if(is_idle).collect();
        if !expired.is_empty() {
            tracing::info!(sessions = expired.len(), "sessions expired");
        }
        for (_, held) in expired {
            held.session.closed.cancel();
        }
    }

    /// Closes idle sessions, for ever.
    pub(crate) async fn expire(&self) {
        loop {
            sleep(SWEEP).await;
            self.close_idle();
        }
    }
}

#[cfg(test)]
mod tests;
