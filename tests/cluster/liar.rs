//! Makes a real worker lie, by standing between it and its coordinator.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, State},
    http::{HeaderMap, Method, StatusCode, Uri},
};
use cbpir_core::{
    msgpack,
    wire::cluster::{Lease, Partial},
};
use tokio::{net::TcpListener, runtime};

use crate::harness::Process;

/// When its sums are wrong.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lies {
    Never,
    Always,
    /// As with a fault of its memory, which loading its blocks afresh mends.
    UntilReloaded,
}

pub(crate) struct Liar {
    /// What the coordinator is given in place of the worker's URL.
    pub(crate) url: String,
    proxy: Arc<Proxy>,
    _runtime: runtime::Runtime,
}

struct Proxy {
    worker: String,
    lies: Mutex<Lies>,
    http: reqwest::Client,
}

impl Liar {
    /// It tells the truth at first.
    pub(crate) fn before(worker: &Process) -> Self {
        let mut runtime = runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let proxy = Arc::new(Proxy {
            worker: worker.url.clone(),
            lies: Mutex::new(Lies::Never),
            http: http.build().unwrap(),
        });
        let url = format!("http://{}", listener.local_addr().unwrap());
        let router = Router::new()
            .fallback(forward)
            .layer(DefaultBodyLimit::disable());
        runtime.spawn(axum::serve(listener, router.with_state(proxy.clone())).into_future());
        Self {
            url,
            proxy,
            _runtime: runtime,
        }
    }

    pub(crate) fn lie(&self, lies: Lies) {
        *self.proxy.lies.lock().unwrap() = lies;
    }
}

async fn forward(
    State(proxy): State<Arc<Proxy>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(StatusCode, Bytes), StatusCode> {
    let reloads = uri.path().starts_with("/v1/leases/")
        && msgpack::decode::<Lease>(&body).unwrap().reload.is_some();
    let lies = {
        let mut lies = proxy.lies.lock().unwrap();
        if reloads && *lies == Lies::UntilReloaded {
            *lies = Lies::Never;
        }
        *lies != Lies::Never
    };
    let down = |_| StatusCode::BAD_GATEWAY;
    let request = proxy.http.request(method, format!("{}{uri}", proxy.worker));
    let reply = request.headers(headers).body(body).send().await;
    let reply = reply.map_err(down)?;
    let (status, mut body) = (reply.status(), reply.bytes().await.map_err(down)?);
    if lies && status.is_success() && uri.path().contains("/sum/") {
        let Partial { blocks, sum } = msgpack::decode(&body).unwrap();
        // Every number stays well formed, and stands in the wrong place.
        let sum = [&sum[64..], &sum[..64]].concat().into();
        body = msgpack::encode(&Partial { blocks, sum }).into();
    }
    Ok((status, body))
}
