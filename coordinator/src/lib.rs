//! The cbpir coordinator: it places blocks on workers, spreads each query over them and adds
//! their partial sums.
//!
//! It holds nothing durable, and knows schemes only through core's `Scanner`.

mod admission;
mod caller;
mod checks;
mod clients;
mod cluster;
mod cors;
mod downloads;
mod info;
mod link;
mod metrics;
mod outbox;
mod placement;
mod retrieval;
mod routes;
mod scatter;
mod seals;
mod session;
mod settings;
mod status;
mod sums;
mod traffic;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cbpir_core::{
    DatabaseName, RandomId,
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
    checks::Findings,
    cluster::{Cluster, Placed, View},
    info::Infos,
    outbox::Outbox,
    seals::Quotas,
    traffic::Traffic,
};

/// How long a client waits for a database that is not served. A coordinator that is starting, or that
/// has yet to poll for a database that was just built, then need not refuse it.
const STARTING: Duration = Duration::from_secs(3);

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
    // Every database's downloads may be checked at once.
    let store = store.reading_within(listener.memory().bytes() / 64);
    let budget = Budget::new(limits.session_memory, listener.memory());
    let rules = caller::connection_rules(&listener, &settings, &limits);
    let coordinator = Arc::new(Coordinator {
        cluster: Arc::new(Cluster::new(
            store.clone(),
            &settings,
            &listener,
            clock.clone(),
        )?),
        sessions: Sessions::new(limits, budget, clock.clone()),
        infos: Infos::new(listener.memory()),
        outbox: Outbox::new(listener.memory()),
        traffic: Traffic::default(),
        findings: Findings::default(),
        quotas: Mutex::new(Quotas::new(limits.sealed_keys_per_hour, listener.memory())),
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
            () = coordinator.check_sums() => {}
        }
        coordinator.sessions.close_all();
    })
}

struct Coordinator {
    store: Store,
    settings: CoordinatorSettings,
    limits: Limits,
    clock: Clock,
    cluster: Arc<Cluster>,
    sessions: Sessions,
    infos: Infos,
    outbox: Outbox,
    traffic: Traffic,
    findings: Findings,
    quotas: Mutex<Quotas>,
    /// The secret that session ids are derived from.
    id_key: RandomId,
    draining: AtomicBool,
}

impl Coordinator {
    async fn info(&self, database: DatabaseName) -> Result<Info, ApiError> {
        let mut views = self.cluster.views();
        let _ = timeout(
            STARTING,
            views.wait_for(|view| view.serving(database).is_ok()),
        )
        .await;
        let (view, now) = (self.cluster.view(), self.clock.now());
        let capacity = self.capacity(&view, view.serving(database)?);
        // Older ones still take retrievals, but to list one for each update would make Info large.
        let snapshots = view.databases[&database].snapshots.iter();
        let offered = snapshots.filter(|placed| placed.is_offered(now)).take(2);
        let info = |Placed { candidate, .. }: &Placed| {
            candidate
                .snapshot
                .info(candidate.number, candidate.signature)
        };
        let is_sealed = offered.clone().any(|it| it.candidate.sealer.is_some());
        Ok(Info {
            store: self.store.id(),
            database,
            snapshots: offered.map(info).collect(),
            capacity,
            sealed_keys_per_hour: is_sealed.then_some(self.limits.sealed_keys_per_hour),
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
            kernels: (view.workers.iter().map(|worker| worker.kernels).max()).unwrap_or_default(),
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
        self.cluster.view().check_ready()
    }

    fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    fn is_idle(&self) -> bool {
        self.sessions.count() == 0
    }

    fn gauges(&self) -> Vec<Gauge> {
        self.metrics()
    }
}
