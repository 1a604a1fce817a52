//! Listens, adds the routes that every server has, and drains before it stops.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use axum::{Router, http::header, middleware::from_fn_with_state, routing::get};
use cbpir_core::wire::ProblemKind;
use socket2::SockRef;
use tokio::{
    net::TcpListener,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    ApiError, ConnectionRules, Gauge, Guard, Memory, Peer, ServerSettings, StartError,
    connection::Connections, metrics::Metrics, observe::observe, require_token, seats::Seats, tls,
};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The connections that may wait to be accepted. Beyond that the kernel drops attempts, whoever makes
/// them, and they are repeated only after a second.
const BACKLOG: i32 = 1024;

/// A connection may keep another one busy, to the store or to a worker, and files need some too.
const FILES_PER_CONNECTION: u64 = 3;

/// How often a draining server looks whether its sessions are over.
const DRAIN_POLL: Duration = Duration::from_millis(20);

/// The time for the last responses to go out once draining has ended.
const FLUSH: Duration = Duration::from_secs(1);

/// What a [`Listener`] asks of the worker or coordinator behind it.
pub trait Node: Send + Sync + 'static {
    /// Fails with the reason unless it can serve queries.
    fn ready(&self) -> Result<(), ApiError>;

    /// Stops taking new sessions.
    fn drain(&self);

    /// Whether no session is open.
    fn is_idle(&self) -> bool;

    /// Its figures for `/metrics`.
    fn gauges(&self) -> Vec<Gauge>;
}

/// A bound socket that is not serving yet.
pub struct Listener {
    listener: TcpListener,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    settings: ServerSettings,
    memory: Memory,
    /// Its server, once that runs.
    node: Arc<OnceLock<Weak<dyn Node>>>,
    neighbours: Vec<Neighbour>,
}

/// A worker in the same process, whose own port nobody knows.
#[derive(Clone)]
struct Neighbour {
    id: String,
    node: Arc<OnceLock<Weak<dyn Node>>>,
}

impl Neighbour {
    fn gauges(&self) -> impl Iterator<Item = Gauge> {
        let node = self.node.get().and_then(Weak::upgrade);
        let gauges = node.into_iter().flat_map(|node| node.gauges());
        gauges.map(|gauge| gauge.with("worker", &self.id))
    }
}

impl Listener {
    /// Binds the address of `settings`. One beyond loopback needs a cluster token.
    pub async fn bind(settings: ServerSettings) -> Result<Self, StartError> {
        let memory = Memory::detect(settings.memory);
        Self::bind_within(settings, memory).await
    }

    /// Binds a server that has only this part of the process's `memory`.
    pub async fn bind_within(settings: ServerSettings, memory: Memory) -> Result<Self, StartError> {
        let tls = tls::acceptor(&settings.tls)?;
        let failed = |cause| StartError::Listen {
            address: settings.listen.clone(),
            cause,
        };
        let listener = TcpListener::bind(&settings.listen).await.map_err(failed)?;
        SockRef::from(&listener).listen(BACKLOG).map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        if !address.ip().is_loopback() && settings.cluster_token.is_none() {
            return Err(StartError::NoToken(settings.listen));
        }
        Ok(Self {
            listener,
            address,
            tls,
            settings,
            memory,
            node: Arc::default(),
            neighbours: Vec::new(),
        })
    }

    /// Adds the figures of the `worker` with this `id` to its own `/metrics`.
    pub fn export_metrics_of(&mut self, worker: &Self, id: String) {
        let node = worker.node.clone();
        self.neighbours.push(Neighbour { id, node });
    }

    /// The bound address, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where the server is reached.
    pub fn url(&self) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    /// The settings that it was bound with.
    pub fn settings(&self) -> &ServerSettings {
        &self.settings
    }

    /// The memory that its server may use.
    pub fn memory(&self) -> Memory {
        self.memory
    }

    /// Serves `routes` until `stop` is ready and then `node` is idle or the drain time is up.
    pub async fn run(
        self,
        routes: Router,
        rules: ConnectionRules,
        node: Arc<dyn Node>,
        stop: impl Future<Output = ()>,
    ) {
        self.node.get_or_init(|| Arc::downgrade(&node));
        let seats = Seats::new(within_file_limit(rules.limit));
        let connections = Connections {
            routes: self.with_common_routes(routes, &node, seats.clone()),
            tls: self.tls.clone(),
            timeouts: self.settings.timeouts,
            rules: Arc::new(rules),
            closing: CancellationToken::new(),
        };
        let tasks = TaskTracker::new();
        let accept = async {
            loop {
                match self.listener.accept().await {
                    Ok((socket, address)) => {
                        let peer = Peer::direct(address.ip());
                        let seat = seats.take(peer.client);
                        tasks.spawn(connections.clone().serve(socket, peer, seat));
                        seats.settled().await;
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        let drain = async {
            stop.await;
            tracing::info!("draining");
            node.drain();
            let started = Instant::now();
            while !node.is_idle() && started.elapsed() < self.settings.timeouts.drain {
                sleep(DRAIN_POLL).await;
            }
        };
        tokio::select! {
            () = accept => {}
            () = drain => {}
        }
        drop(self.listener);
        connections.closing.cancel();
        tasks.close();
        let _ = timeout(FLUSH, tasks.wait()).await;
    }

    fn with_common_routes(&self, routes: Router, node: &Arc<dyn Node>, seats: Seats) -> Router {
        let metrics = Arc::new(Metrics::new());
        let ready = {
            let node = node.clone();
            async move || node.ready().map(|()| "ready\n")
        };
        let scrape = {
            let (node, metrics) = (node.clone(), metrics.clone());
            let neighbours = self.neighbours.clone();
            async move || {
                let mut gauges = node.gauges();
                gauges.extend(seats.gauges());
                gauges.extend(neighbours.iter().flat_map(Neighbour::gauges));
                let page = metrics.encode(gauges).map_err(ApiError::internal);
                page.map(|page| ([(header::CONTENT_TYPE, OPENMETRICS)], page))
            }
        };
        let guard = from_fn_with_state(Guard::cluster(&self.settings), require_token);
        routes
            .route("/healthz", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(scrape).route_layer(guard))
            .fallback(async || ApiError::new(ProblemKind::NotFound, "there is no such route"))
            .method_not_allowed_fallback(async || ApiError::wrong_method())
            .layer(from_fn_with_state(metrics, observe))
    }
}

/// `connections`, or as many as the process has file descriptors for.
fn within_file_limit(connections: usize) -> usize {
    let files = rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX);
    let most = usize::try_from(files / FILES_PER_CONNECTION).unwrap_or(usize::MAX);
    if most < connections {
        tracing::info!(
            files,
            connections = most,
            "the limit on open files bounds the connections"
        );
    }
    connections.min(most)
}
