//! The cbpir coordinator: it places blocks on workers, spreads each query over them and adds
//! their partial sums.
//!
//! It holds nothing durable, and knows schemes only through core's `Scanner`.

mod admission;
mod caller;
mod clients;
mod cluster;
mod cors;
mod downloads;
mod link;
mod outbox;
mod placement;
mod retrieval;
mod routes;
mod scatter;
mod session;
mod settings;
mod status;
mod sums;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cbpir_core::{
    RandomId,
    plan::Capacity,
    wire::{Info, ProblemKind},
};
use cbpir_service::{ApiError, Budget, Clock, Gauge, Listener, Node, StartError, client_limit};
use cbpir_store::Store;
pub use cors::Origin;
pub use link::WorkerUrl;
pub use settings::{CoordinatorSettings, Limits};
use tokio::time::timeout;

use crate::{
    admission::Sessions,
    cluster::{Cluster, Placed, View},
    outbox::Outbox,
};

const STARTING: Duration = Duration::from_secs(2);

/// Sets up a coordinator on `listener`. The future runs it until `stop` is ready and it has
/// drained.
pub fn start(
    listener: Listener,
    store: Store,
    settings: CoordinatorSettings,
    limits: Limits,
    clock: Clock,
    stop: impl Future<Output = ()>,
) -> Result<impl Future<Output = ()>, StartError> {
    settings.check()?;
    let budget = Budget::new(limits.session_memory, listener.memory());
    let rules = caller::connection_rules(&listener, &settings, &limits);
    let coordinator = Arc::new(Coordinator {
        cluster: Cluster::new(store.clone(), &settings, listener.settings(), clock.clone())?,
        sessions: Sessions::new(limits, budget, clock.clone()),
        outbox: Outbox::new(listener.memory()),
        id_key: RandomId::generate(),
        draining: AtomicBool::new(false),
        store,
        settings,
        limits,
        clock,
    });
    let routes = routes::router(coordinator.clone(), listener.settings())?;
    Ok(async move {
        tracing::info!(url = listener.url(), "coordinator started");
        tokio::select! {
            () = listener.run(routes, rules, coordinator.clone(), stop) => {}
            () = coordinator.cluster.run() => {}
            () = coordinator.sessions.expire() => {}
        }
        coordinator.sessions.close_all();
    })
}

struct Coordinator {
    store: Store,
    settings: CoordinatorSettings,
    limits: Limits,
    clock: Clock,
    cluster: Cluster,
    sessions: Sessions,
    outbox: Outbox,
    /// The secret that session ids are derived from.
    id_key: RandomId,
    draining: AtomicBool,
}

impl Coordinator {
    /// A cluster that is starting gets a moment, so that its first clients need not ask twice.
    async fn info(&self) -> Result<Info, ApiError> {
        let mut views = self.cluster.views();
        let _ = timeout(STARTING, views.wait_for(|view| view.serving().is_ok())).await;
        let view = self.cluster.view();
        let now = self.clock.now();
        let offered = view
            .snapshots
            .iter()
            .filter(|placed| placed.is_offered(now));
        let snapshots = offered
            .map(|placed| placed.snapshot.info(placed.number))
            .collect();
        let capacity = self.capacity(&view, view.serving()?);
        Ok(Info {
            store: self.store.id(),
            snapshots,
            capacity,
        })
    }

    /// What an idle cluster admits. Clients plan by it, so it has every limit on one retrieval.
    fn capacity(&self, view: &View, placed: &Placed) -> Capacity {
        let per_retrieval = |budget| self.limits.retrieval_memory.min(client_limit(budget));
        let threads = view.workers.iter().map(|worker| worker.threads);
        Capacity {
            schemes: self.settings.schemes.clone(),
            workers: view.workers.len() as u32,
            threads: threads.fold(0, u32::saturating_add),
            share_blocks: placed.share_blocks,
            body_bytes: self.limits.body_size,
            coordinator_bytes: per_retrieval(self.sessions.budget().limit()),
            worker_bytes: per_retrieval(view.worker_budget()),
            work_seconds: self.limits.retrieval_work.as_secs_f64(),
        }
    }

    fn check_not_draining(&self) -> Result<(), ApiError> {
        if self.draining.load(Relaxed) {
            return Err(ApiError::new(
                ProblemKind::Overloaded,
                "the coordinator is stopping",
            ));
        }
        Ok(())
    }
}

impl Node for Coordinator {
    fn ready(&self) -> Result<(), ApiError> {
        self.check_not_draining()?;
        self.cluster.view().serving()?.check_complete()
    }

    fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    fn is_idle(&self) -> bool {
        self.sessions.count() == 0
    }

    fn gauges(&self) -> Vec<Gauge> {
        let view = self.cluster.view();
        let budget = self.sessions.budget();
        let serving = view.serving().ok();
        let number = serving.map_or(0, |placed| placed.number);
        let missing = serving.map_or(0, |placed| placed.missing.len());
        let gauge = |name, help, value| Gauge { name, help, value };
        vec![
            gauge("sessions", "Open sessions", self.sessions.count() as f64),
            gauge(
                "reserved_bytes",
                "Memory reserved for sessions",
                budget.reserved() as f64,
            ),
            gauge(
                "budget_bytes",
                "Memory that sessions may reserve",
                budget.limit() as f64,
            ),
            gauge(
                "queued_seconds",
                "Admitted work, on one core",
                self.sessions.queued_seconds(),
            ),
            gauge(
                "download_bytes",
                "Memory reserved for downloads",
                self.outbox.reserved() as f64,
            ),
            gauge("workers", "Live workers", view.workers.len() as f64),
            gauge(
                "snapshot",
                "The number of the snapshot that is served",
                number as f64,
            ),
            gauge(
                "missing_blocks",
                "Its blocks that are on no live worker",
                missing as f64,
            ),
        ]
    }
}
