//! The cbpir worker: a cache of blocks that computes partial sums.
//!
//! Coordinators lease blocks on it and open *shares*, its part of their sessions. It knows
//! schemes only through core's `Scanner`.

mod blocks;
mod kept;
mod pool;
mod room;
mod routes;
mod scan;
mod settings;
mod share;
mod shares;
#[cfg(test)]
mod tests;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use cbpir_core::{
    RandomId, Simd,
    wire::{
        ProblemKind,
        cluster::{Lease, Report},
    },
};
use cbpir_service::{
    ApiError, CONNECTION_BYTES, Clock, ConnectionRules, Gauge, Guard, Listener, Node, StartError,
};
use cbpir_store::Store;
pub use settings::WorkerSettings;

use crate::{blocks::Blocks, kept::Keeper, pool::Pool, room::Room, shares::Shares};

/// A coordinator's new connections are strangers' until their first request, and it may open many at
/// once. So even a small worker has room for this many.
const LEAST_CONNECTIONS: usize = 256;

/// Sets up a worker on `listener`. The future runs it until `stop` is ready and it has drained.
pub fn start(
    listener: Listener,
    store: Store,
    settings: WorkerSettings,
    clock: Clock,
    stop: impl Future<Output = ()>,
) -> Result<impl Future<Output = ()>, StartError> {
    let worker = Arc::new(Worker::new(&listener, store, settings, clock)?);
    let routes = routes::router(worker.clone(), listener.settings());
    let affordable = listener.memory().bytes() / 16 / CONNECTION_BYTES;
    let rules = ConnectionRules {
        limit: LEAST_CONNECTIONS.max(affordable as usize),
        client_header: None,
        exempt: Some(Guard::cluster(listener.settings())),
    };
    Ok(async move {
        tracing::info!(url = listener.url(), id = worker.id, kernel = %Simd::current(), "worker started");
        tokio::select! {
            () = listener.run(routes, rules, worker.clone(), stop) => {}
            () = worker.maintain() => {}
        }
    })
}

struct Worker {
    id: String,
    process: RandomId,
    clock: Clock,
    started: Instant,
    lease_wait: Duration,
    room: Arc<Room>,
    draining: AtomicBool,
    pool: Pool,
    blocks: Blocks,
    shares: Shares,
    keeper: Keeper,
}

impl Worker {
    fn new(
        listener: &Listener,
        store: Store,
        settings: WorkerSettings,
        clock: Clock,
    ) -> Result<Self, StartError> {
        let room = Room::new(listener.memory(), settings.session_memory);
        let default_id = || {
            let host = gethostname::gethostname();
            format!("{}:{}", host.to_string_lossy(), listener.address().port())
        };
        Ok(Self {
            id: settings.id.unwrap_or_else(default_id),
            process: RandomId::generate(),
            started: clock.now(),
            lease_wait: settings.lease_wait,
            draining: AtomicBool::new(false),
            pool: Pool::new(settings.threads)?,
            blocks: Blocks::new(store, room.clone(), clock.clone()),
            shares: Shares::new(clock.clone()),
            keeper: Keeper::new(room.clone(), settings.kept_memory),
            room,
            clock,
        })
    }

    /// Does, for ever, the work that no request waits for.
    async fn maintain(&self) {
        tokio::join!(
            self.blocks.follow_leases(&self.keeper),
            self.shares.expire(),
            self.keeper.derive_wanted(&self.blocks),
        );
    }

    fn renew(&self, coordinator: RandomId, lease: Lease) -> Report {
        self.shares.renew(&lease.shares);
        self.blocks.renew(coordinator, lease.blocks, lease.reload);
        Report {
            id: self.id.clone(),
            process: self.process,
            kernel: Simd::current().kernels(),
            threads: self.pool.threads() as u32,
            draining: self.draining.load(Relaxed),
            memory_bytes: self.room.memory.bytes(),
            budget_bytes: self.room.sessions.limit(),
            reserved_bytes: self.room.sessions.reserved(),
            loaded_bytes: self.blocks.warm_bytes(),
            kept_bytes: kept::kept_bytes(&self.blocks),
            warm: self.blocks.warm(),
            declined: self.blocks.declined(),
        }
    }
}

impl Node for Worker {
    fn ready(&self) -> Result<(), ApiError> {
        let reason = match self.blocks.cold_required() {
            _ if self.draining.load(Relaxed) => "the worker is stopping".into(),
            None if self.clock.since(self.started) < self.lease_wait => {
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
        let count = Gauge::count;
        vec![
            count(
                "sessions",
                "Sessions with a share here",
                self.shares.count() as u64,
            ),
            count(
                "reserved_bytes",
                "Memory reserved for sessions",
                self.room.sessions.reserved(),
            ),
            count(
                "budget_bytes",
                "Memory that sessions may reserve",
                self.room.sessions.limit(),
            ),
            count("mapped_bytes", "Blocks in memory", self.blocks.warm_bytes()),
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
            Gauge::new(
                "compute_seconds_total",
                "Time that compute threads have worked since the start",
                totals.busy.as_secs_f64(),
            ),
        ]
    }
}
