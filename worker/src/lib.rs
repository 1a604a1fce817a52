//! The cbpir worker: a cache of blocks that computes partial sums.
//!
//! Coordinators lease blocks on it and open *shares*, its part of their sessions. It knows
//! schemes only through core's `scheme::Server`.
//!
//! What these pages show is stable, and so are the routes.

mod blocks;
mod kept;
mod pool;
mod routes;
mod scan;
mod settings;
mod share;
mod shares;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cbpir_core::{
    RandomId, Simd,
    wire::{
        ProblemKind,
        cluster::{Lease, Report},
    },
};
use cbpir_service::{ApiError, Budget, Gauge, Memory, Node, Server, StartError};
use cbpir_store::Store;
pub use settings::WorkerSettings;
use tokio::time::Instant;

use crate::{blocks::Blocks, kept::Keeper, pool::Pool, shares::Shares};

/// Sets up a worker on `server`. The future runs it until `stop` is ready and it has drained.
pub fn start(
    server: Server,
    store: Store,
    settings: WorkerSettings,
    stop: impl Future<Output = ()>,
) -> Result<impl Future<Output = ()>, StartError> {
    let worker = Arc::new(Worker::new(&server, store, settings)?);
    let routes = routes::router(worker.clone(), server.settings());
    Ok(async move {
        tracing::info!(url = server.url(), id = worker.id, kernel = %Simd::current(), "worker started");
        tokio::select! {
            () = server.run(routes, worker.clone(), stop) => {}
            () = worker.blocks.follow_leases() => {}
            () = worker.shares.expire() => {}
            () = worker.keeper.derive_wanted(&worker.blocks) => {}
        }
    })
}

struct Worker {
    id: String,
    process: RandomId,
    started: Instant,
    lease_wait: Duration,
    memory: Memory,
    budget: Budget,
    draining: AtomicBool,
    pool: Pool,
    blocks: Blocks,
    shares: Shares,
    keeper: Keeper,
}

impl Worker {
    fn new(server: &Server, store: Store, settings: WorkerSettings) -> Result<Self, StartError> {
        let memory = Memory::detect(server.settings().memory);
        let budget = Budget::new(settings.session_memory, memory);
        let default_id = || {
            let host = gethostname::gethostname();
            format!("{}:{}", host.to_string_lossy(), server.address().port())
        };
        Ok(Self {
            id: settings.id.unwrap_or_else(default_id),
            process: RandomId::generate(),
            started: Instant::now(),
            lease_wait: settings.lease_wait,
            memory,
            draining: AtomicBool::new(false),
            pool: Pool::new(settings.threads)?,
            blocks: Blocks::new(store),
            shares: Shares::default(),
            keeper: Keeper::new(memory, settings.kept_memory, budget.clone()),
            budget,
        })
    }

    fn renew(&self, coordinator: RandomId, lease: Lease) -> Report {
        self.shares.renew(&lease.shares);
        self.blocks.renew(coordinator, lease.snapshots);
        Report {
            id: self.id.clone(),
            process: self.process,
            kernel: Simd::current().name().into(),
            threads: self.pool.threads() as u32,
            draining: self.draining.load(Relaxed),
            memory_bytes: self.memory.bytes(),
            budget_bytes: self.budget.limit(),
            reserved_bytes: self.budget.reserved(),
            mapped_bytes: self.blocks.mapped_bytes(),
            kept_bytes: kept::kept_bytes(&self.blocks),
            holdings: self.blocks.holdings(),
        }
    }
}

impl Node for Worker {
    fn ready(&self) -> Result<(), ApiError> {
        let reason = match self.blocks.cold_required() {
            _ if self.draining.load(Relaxed) => "the worker is stopping".into(),
            None if self.started.elapsed() < self.lease_wait => {
                "no coordinator has placed blocks here yet".into()
            }
            None | Some(0) => return Ok(()),
            Some(cold) => format!("{cold} of the worker's blocks are not warm"),
        };
        Err(ApiError::new(ProblemKind::Overloaded, reason))
    }

    fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    fn is_idle(&self) -> bool {
        self.shares.count() == 0
    }

    fn gauges(&self) -> Vec<Gauge> {
        let totals = self.pool.totals();
        let count = |name, help, value: u64| Gauge {
            name,
            help,
            value: value as f64,
        };
        vec![
            count(
                "sessions",
                "Sessions with a share here",
                self.shares.count() as u64,
            ),
            count(
                "reserved_bytes",
                "Memory reserved for sessions",
                self.budget.reserved(),
            ),
            count(
                "budget_bytes",
                "Memory that sessions may reserve",
                self.budget.limit(),
            ),
            count("mapped_bytes", "Blocks mapped", self.blocks.mapped_bytes()),
            count(
                "kept_bytes",
                "Derived data kept",
                kept::kept_bytes(&self.blocks),
            ),
            count("scans_total", "Tiles scanned since the start", totals.scans),
            count(
                "scan_readers_total",
                "Queries that those scans served",
                totals.readers,
            ),
            Gauge {
                name: "compute_seconds_total",
                help: "Time that compute threads have worked since the start",
                value: totals.busy.as_secs_f64(),
            },
        ]
    }
}
