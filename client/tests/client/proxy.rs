//! A real HTTP proxy that records what passes and may tamper with replies.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    body::{Bytes, to_bytes},
    extract::Request,
    http::{HeaderMap, StatusCode},
};
use tokio::{net::TcpListener, task::JoinSet};

/// One request and its reply.
#[derive(Clone)]
pub(crate) struct Exchange {
    /// The method and the path, with ids and hashes as `*`.
    pub(crate) route: String,
    pub(crate) headers: HeaderMap,
    pub(crate) sent: Bytes,
    pub(crate) status: StatusCode,
    pub(crate) reply_headers: HeaderMap,
    pub(crate) reply: Vec<u8>,
}

pub(crate) struct Proxy {
    pub(crate) url: String,
    log: Arc<Mutex<Vec<Exchange>>>,
    _server: JoinSet<()>,
}

impl Proxy {
    pub(crate) async fn recording(upstream: &str) -> Self {
        Self::tampering(upstream, |_| {}).await
    }

    pub(crate) async fn tampering(
        upstream: &str,
        tamper: impl FnMut(&mut Exchange) + Send + 'static,
    ) -> Self {
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()
            .unwrap();
        let (log, tamper) = (
            Arc::<Mutex<Vec<Exchange>>>::default(),
            Arc::new(Mutex::new(tamper)),
        );
        let (upstream, written) = (upstream.to_owned(), log.clone());
        let forward = async move |request: Request| {
            let (head, body) = request.into_parts();
            let sent = to_bytes(body, usize::MAX).await.unwrap();
            let onward = http.request(head.method.clone(), format!("{upstream}{}", head.uri));
            let response = onward
                .headers(head.headers.clone())
                .body(sent.clone())
                .send()
                .await
                .unwrap();
            let words = head
                .uri
                .path()
                .split('/')
                .map(|word| if word.len() >= 32 { "*" } else { word });
            let mut exchange = Exchange {
                route: format!("{} {}", head.method, words.collect::<Vec<_>>().join("/")),
                headers: head.headers,
                sent,
                status: response.status(),
                reply_headers: HeaderMap::new(),
                reply: response.bytes().await.unwrap().into(),
            };
            tamper.lock().unwrap()(&mut exchange);
            written.lock().unwrap().push(exchange.clone());
            (exchange.status, exchange.reply_headers, exchange.reply)
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let serve = async {
            axum::serve(listener, Router::new().fallback(forward))
                .await
                .unwrap()
        };
        Self {
            url,
            log,
            _server: JoinSet::from_iter([serve]),
        }
    }

    /// What has passed since the last call, without polls for a part that was not ready: their
    /// number follows the server's speed.
    pub(crate) fn take(&self) -> Vec<Exchange> {
        let all = std::mem::take(&mut *self.log.lock().unwrap());
        all.into_iter()
            .filter(|exchange| exchange.status != StatusCode::ACCEPTED)
            .collect()
    }
}
