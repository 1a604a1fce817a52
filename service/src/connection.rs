//! Serves one connection, and bounds how long its peer may stall.

use std::{
    net::{IpAddr, SocketAddr},
    pin::Pin,
    time::Duration,
};

use axum::Router;
use cbpir_core::wire::{PROBLEM_JSON, Problem, ProblemKind};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::Timeouts;

/// A closing connection goes on reading until its peer is silent for this long, or for the timeout
/// of a body in all. Closing with input unread would reset it, and the peer would lose the refusal
/// that it was just sent.
const SILENCE: Duration = Duration::from_secs(5);

/// The address that a request came from, as a request extension.
#[derive(Clone, Copy, Debug)]
pub struct Peer(pub IpAddr);

/// What every connection of a server is served with.
#[derive(Clone)]
pub(crate) struct Connections {
    pub(crate) routes: Router,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) timeouts: Timeouts,
    /// Once cancelled, a connection closes after its current request.
    pub(crate) closing: CancellationToken,
}

impl Connections {
    pub(crate) async fn serve(self, socket: TcpStream, peer: SocketAddr) {
        let _ = socket.set_nodelay(true);
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(self.timeouts.body));
        let (socket, peer) = (Box::pin(socket), Peer(peer.ip().to_canonical()));
        let Some(tls) = &self.tls else {
            return self.serve_http(socket, peer).await;
        };
        match timeout(self.timeouts.headers, tls.accept(socket)).await {
            Ok(Ok(stream)) => self.serve_http(stream, peer).await,
            Ok(Err(error)) => tracing::debug!(%error, "TLS handshake failed"),
            Err(_) => tracing::debug!("TLS handshake timed out"),
        }
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin, peer: Peer) {
        let routes = TowerToHyperService::new(self.routes.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(peer);
            routes.call(request)
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.timeouts.headers)
            .serve_connection(TokioIo::new(stream), service);
        let Some(outcome) = self.closing.run_until_cancelled(&mut connection).await else {
            Pin::new(&mut connection).graceful_shutdown();
            let _ = connection.await;
            return;
        };

        let parts = connection.into_parts();
        let mut stream = parts.io.into_inner();
        let stalled = outcome.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty();
        let linger = async {
            if stalled {
                stream
                    .write_all(self.header_timeout_response().as_bytes())
                    .await?;
            }
            let _ = stream.shutdown().await;
            let mut unread = vec![0; 16 << 10];
            while timeout(SILENCE, stream.read(&mut unread)).await?? > 0 {}
            io::Result::Ok(())
        };
        let _ = self
            .closing
            .run_until_cancelled(timeout(self.timeouts.body, linger))
            .await;
    }

    /// hyper only drops such a connection, so the refusal is written by hand.
    fn header_timeout_response(&self) -> String {
        let detail = format!(
            "the headers did not arrive within {:?}",
            self.timeouts.headers
        );
        let body = serde_json::json!(Problem::new(ProblemKind::Timeout, detail)).to_string();
        format!(
            "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: {PROBLEM_JSON}\r\n\
             content-length: {}\r\n\r\n{body}",
            body.len()
        )
    }
}
