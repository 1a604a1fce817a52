//! A coordinator and its workers in one process. They talk over loopback, as they would across
//! machines.

use std::{future::pending, num::NonZeroUsize, thread};

use cbpir_coordinator::{CoordinatorSettings, Limits};
use cbpir_service::{Clock, Listener, Memory, ServerSettings, StartError, TlsSettings};
use cbpir_store::Store;
use cbpir_worker::WorkerSettings;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

const ANY_LOOPBACK_PORT: &str = "127.0.0.1:0";

/// How to run a [`Cluster`].
#[derive(Clone, Debug)]
pub struct Options {
    /// The number of workers.
    pub workers: NonZeroUsize,
    /// How the coordinator listens. Its memory is that of the whole process.
    pub server: ServerSettings,
    /// Each worker's settings. By default the workers divide the cores.
    pub worker: WorkerSettings,
    /// The coordinator's settings, of which the workers and replicas are replaced.
    pub coordinator: CoordinatorSettings,
    /// The coordinator's limits.
    pub limits: Limits,
    /// The time that all of them go by.
    pub clock: Clock,
}

impl Options {
    /// This many `workers` with default settings, on a free port of loopback.
    pub fn new(workers: NonZeroUsize) -> Self {
        Self {
            workers,
            server: ServerSettings::new(ANY_LOOPBACK_PORT),
            worker: WorkerSettings::default(),
            coordinator: CoordinatorSettings::default(),
            limits: Limits::default(),
            clock: Clock::System,
        }
    }
}

/// A running cluster. Dropping it stops it at once.
pub struct Cluster {
    url: String,
    stop: CancellationToken,
    coordinator: JoinSet<()>,
    _workers: JoinSet<()>,
}

impl Cluster {
    /// Starts serving `store`. The workers load their blocks in the background.
    pub async fn start(store: Store, options: Options) -> Result<Self, StartError> {
        let Options {
            workers: count,
            mut server,
            mut worker,
            mut coordinator,
            limits,
            clock,
        } = options;
        let memory = Memory::detect(server.memory);
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        // Blocks need the most, so the coordinator gets a quarter and the workers share the rest.
        server.memory = Some(memory.bytes() / 4);
        let workers_part = memory.part(memory.bytes() / 4 * 3 / count.get() as u64);
        worker.threads = worker
            .threads
            .or(NonZeroUsize::new(cores.div_ceil(count.get())));
        let mut inner = server.clone();
        inner.listen = ANY_LOOPBACK_PORT.into();
        inner.tls = TlsSettings::default();
        let mut listener = Listener::bind(server).await?;

        // Workers that die together gain nothing from replicas.
        coordinator.replicas = NonZeroUsize::MIN;
        (coordinator.workers, coordinator.discover) = Default::default();
        // Nothing runs, and so nothing logs, until all that could fail has not.
        let mut workers = Vec::new();
        for number in 1..=count.get() {
            let own = Listener::bind_within(inner.clone(), workers_part).await?;
            let id = format!("worker-{number}");
            coordinator.workers.push(own.url().parse()?);
            listener.export_metrics_of(&own, id.clone());
            worker.id = Some(id);
            workers.push(cbpir_worker::start(
                own,
                store.clone(),
                worker.clone(),
                clock.clone(),
                pending(),
            )?);
        }
        let (url, stop) = (listener.url(), CancellationToken::new());
        let stopped = stop.clone().cancelled_owned();
        let running =
            cbpir_coordinator::start(listener, store, coordinator, limits, clock, stopped)?;
        Ok(Self {
            url,
            stop,
            coordinator: JoinSet::from_iter([running]),
            _workers: JoinSet::from_iter(workers),
        })
    }

    /// Where the coordinator is reached.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Lets open sessions finish, up to the drain time, and stops.
    pub async fn drain(mut self) {
        self.stop.cancel();
        self.coordinator.join_next().await;
    }
}
