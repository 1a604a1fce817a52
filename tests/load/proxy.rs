//! A real cluster behind a proxy that can spoil its answers, and the binary that loads it.

use std::{
    num::NonZeroUsize,
    process::{Output, Stdio},
    sync::Arc,
    time::Duration,
};

use axum::{
    Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri},
};
use cbpir_builder::{BuildOptions, Input, build};
use cbpir_core::{
    msgpack,
    wire::{AnswerPart, Info, Problem},
};
use cbpir_serve::{Cluster, Options};
use cbpir_store::{Store, StoreSettings};
use tempfile::TempDir;
use tokio::{
    net::TcpListener,
    process::{Child, Command},
    sync::{Mutex, watch},
    time::{sleep, timeout},
};

/// Only keeps a broken test from hanging.
const DEADLINE: Duration = Duration::from_secs(90);

/// What the proxy does to a retrieval.
pub(crate) enum Fault {
    None,
    /// Changes every row of the answer, and keeps the message well formed.
    Corrupt,
    /// Holds this retrieval and all that follow for so long.
    Stall(Duration),
    Refuse(Problem),
    /// Publishes this input first, and waits until the cluster serves nothing else.
    Update(Input),
}

pub(crate) struct Site {
    pub(crate) folder: TempDir,
    store: Store,
    pub(crate) cluster: Cluster,
    pub(crate) proxy: String,
    fault: Box<dyn Fn(u64) -> Fault + Send + Sync>,
    /// The retrievals that have reached the proxy.
    seen: watch::Sender<u64>,
    gate: Mutex<()>,
    http: reqwest::Client,
}

impl Site {
    /// Serves `input` through a proxy that asks `fault` about each retrieval, counting from 0.
    pub(crate) async fn start(
        input: Input,
        fault: impl Fn(u64) -> Fault + Send + Sync + 'static,
    ) -> Arc<Self> {
        let folder = TempDir::new().unwrap();
        let location = folder.path().join("store").display().to_string();
        let store = Store::create(&location, &StoreSettings::default())
            .await
            .unwrap();
        let mut options = Options::new(NonZeroUsize::new(2).unwrap());
        options.coordinator.poll_interval = Duration::from_millis(50);
        options.coordinator.retire_after = Duration::ZERO;
        let cluster = Cluster::start(store.clone(), options).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let site = Arc::new(Self {
            folder,
            store,
            cluster,
            proxy: format!("http://{}", listener.local_addr().unwrap()),
            fault: Box::new(fault),
            seen: watch::Sender::new(0),
            gate: Mutex::new(()),
            http: http.build().unwrap(),
        });
        site.publish(input).await;
        let router = Router::new().fallback(forward).with_state(site.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        site
    }

    async fn publish(&self, input: Input) {
        let options = BuildOptions {
            replace: true,
            slot_size: Some(4096),
            ..BuildOptions::default()
        };
        let summary = build(&self.store, input, &options.fully_prepared(), |_| {})
            .await
            .unwrap();
        let served = async {
            loop {
                let info = self
                    .http
                    .get(format!("{}/v1/info", self.cluster.url()))
                    .send();
                let info = msgpack::decode::<Info>(&info.await.unwrap().bytes().await.unwrap());
                if info.is_ok_and(|info| {
                    info.snapshots
                        .iter()
                        .map(|one| one.id)
                        .eq([summary.snapshot])
                }) {
                    break;
                }
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(DEADLINE, served).await.unwrap();
    }

    /// Starts `cbpir load` on the proxy, with none of the user's settings.
    pub(crate) fn spawn(&self, flags: &str) -> Child {
        Command::new(env!("CARGO_BIN_EXE_cbpir"))
            .args(["load", "--url", &self.proxy])
            .args(flags.split_whitespace())
            .env_clear()
            .env("CBPIR_CACHE_DIR", self.folder.path().join("cache"))
            .current_dir(&self.folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    }

    pub(crate) async fn load(&self, flags: &str) -> Ran {
        Ran::wait_for(self.spawn(flags)).await
    }

    pub(crate) fn retrievals(&self) -> u64 {
        *self.seen.borrow()
    }

    pub(crate) async fn wait_for_retrievals(&self, count: u64) {
        let mut seen = self.seen.subscribe();
        timeout(DEADLINE, seen.wait_for(|&seen| seen >= count))
            .await
            .unwrap()
            .unwrap();
    }
}

async fn forward(
    State(site): State<Arc<Site>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> (StatusCode, Bytes) {
    let mut fault = Fault::None;
    if uri.path() == "/v1/retrieve" {
        site.seen.send_modify(|seen| {
            fault = (site.fault)(*seen);
            *seen += 1;
        });
    }
    let gate = site.gate.lock().await;
    match &fault {
        Fault::Stall(time) => sleep(*time).await,
        Fault::Update(input) => site.publish(input.clone()).await,
        Fault::Refuse(problem) => {
            let status = StatusCode::from_u16(problem.status).unwrap();
            return (status, serde_json::to_vec(problem).unwrap().into());
        }
        Fault::None | Fault::Corrupt => {}
    }
    drop(gate);
    let request = site
        .http
        .request(method, format!("{}{uri}", site.cluster.url()));
    let reply = request.headers(headers).body(body).send().await.unwrap();
    let (status, mut body) = (reply.status(), reply.bytes().await.unwrap());
    if let Fault::Corrupt = fault {
        let AnswerPart { rows, .. } = msgpack::decode(&body).unwrap();
        let rows = rows.iter().map(|byte| byte ^ 0x10).collect();
        body = msgpack::encode(&AnswerPart { rows }).into();
    }
    (status, body)
}

/// A command that has ended.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    pub(crate) async fn wait_for(child: Child) -> Self {
        let output = timeout(DEADLINE, child.wait_with_output()).await;
        let Output {
            status,
            stdout,
            stderr,
        } = output.unwrap().unwrap();
        let [out, err] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self {
            code: status.code(),
            out,
            err,
        }
    }

    /// The report of a run that must have exited with `code`.
    #[track_caller]
    pub(crate) fn report(&self, code: i32) -> serde_json::Value {
        assert_eq!(self.code, Some(code), "{self:?}");
        serde_json::from_str(&self.out).unwrap()
    }
}
