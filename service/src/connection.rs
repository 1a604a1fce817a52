//! Serves one connection, and bounds its buffers and how long its peer may stall.

use std::{pin::Pin, sync::Arc, time::Duration};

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

use crate::{
    ClientHeader, Guard, Peer, Timeouts,
    seats::{Holder, Seat},
};

/// A closing connection goes on reading until its peer is silent for this long, or for the timeout
/// of a body in all. Closing with input unread would reset it, and the peer would lose the refusal
/// that it was just sent.
const SILENCE: Duration = Duration::from_secs(5);

/// The most that is read or queued for writing at once, and so the most that headers may take.
const BUFFER_BYTES: usize = 32 << 10;

/// What one connection is counted as: twice its buffer for reading, up to 100 KiB for TLS, what waits
/// in the kernel to be sent, and 128 KiB of a response that nothing else pays for.
pub const CONNECTION_BYTES: u64 = 384 << 10;

/// How many connections a server keeps, and whom it counts them against.
#[derive(Clone, Debug)]
pub struct ConnectionRules {
    /// The most. It is lowered if the process may not open enough files.
    pub limit: usize,
    /// Where a proxy names the client. Without it, a connection is its own address's.
    pub client_header: Option<ClientHeader>,
    /// A connection is not counted while its last request was one that this admits.
    pub exempt: Option<Guard>,
}

/// What every connection of a server is served with.
#[derive(Clone)]
pub(crate) struct Connections {
    pub(crate) routes: Router,
    pub(crate) tls: Option<TlsAcceptor>,
    pub(crate) timeouts: Timeouts,
    pub(crate) rules: Arc<ConnectionRules>,
    /// Once cancelled, a connection closes after its current request.
    pub(crate) closing: CancellationToken,
}

impl Connections {
    /// Serves `socket` until its peer is done, or it loses its `seat`.
    pub(crate) async fn serve(self, mut socket: TcpStream, peer: Peer, seat: Seat) {
        let _ = socket.set_nodelay(true);
        // The kernel would otherwise queue megabytes for a peer that does not read. This does not
        // limit what is on its way to one that does.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(BUFFER_BYTES as u32);
        let serving = self.serve_socket(&mut socket, peer, &seat);
        if seat.lost.run_until_cancelled(serving).await.is_none() {
            // A reset frees what the kernel has queued, which a close would go on sending.
            let _ = socket.set_zero_linger();
        }
        // The seat pays for the socket, so it goes last.
        drop((socket, seat));
    }

    async fn serve_socket(&self, socket: &mut TcpStream, peer: Peer, seat: &Seat) {
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(self.timeouts.body));
        let socket = Box::pin(socket);
        let Some(tls) = &self.tls else {
            return self.serve_http(socket, peer, seat).await;
        };
        match timeout(self.timeouts.headers, tls.accept(socket)).await {
            Ok(Ok(stream)) => self.serve_http(stream, peer, seat).await,
            Ok(Err(error)) => tracing::debug!(%error, "TLS handshake failed"),
            Err(_) => tracing::debug!("TLS handshake timed out"),
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        direct: Peer,
        seat: &Seat,
    ) {
        let routes = TowerToHyperService::new(self.routes.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| {
            let (rules, headers) = (&self.rules, request.headers());
            let header = rules.client_header.as_ref();
            let peer = header
                .and_then(|header| header.read(headers))
                .unwrap_or(direct);
            seat.pass_to(match &rules.exempt {
                Some(guard) if guard.admits(headers) => Holder::Cluster,
                _ => Holder::Client(peer.client),
            });
            request.extensions_mut().insert(peer);
            routes.call(request)
        });
        let mut connection = http1::Builder::new()
            .max_buf_size(BUFFER_BYTES)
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
