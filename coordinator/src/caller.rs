//! Who a request comes from, and whom its connection counts against.

use std::{net::IpAddr, sync::Once};

use axum::http::request::Parts;
use cbpir_core::{DatabaseName, wire::AFFINITY_HEADER};
use cbpir_service::{
    ApiError, CONNECTION_BYTES, ClientHeader, ConnectionRules, Guard, Listener, Peer, RequestId,
};

use crate::{CoordinatorSettings, Limits};

/// With fewer connections than this, one busy client would crowd itself out.
const LEAST_CONNECTIONS: usize = 64;

pub(crate) struct Caller {
    /// The address that limits count the client by.
    pub(crate) client: IpAddr,
    /// The database that the URL names.
    pub(crate) database: DatabaseName,
    /// The value that the client chose for this retrieval, if it sent one.
    pub(crate) affinity: Option<Vec<u8>>,
    pub(crate) request_id: RequestId,
}

impl Caller {
    /// `client_header` is where a trusted proxy gives the client's address, if there is one.
    pub(crate) fn of(
        request: &Parts,
        database: DatabaseName,
        client_header: Option<&str>,
    ) -> Result<Self, ApiError> {
        let Parts {
            extensions,
            headers,
            ..
        } = request;
        let known = extensions.get::<Peer>().zip(extensions.get::<RequestId>());
        let (peer, request_id) = known.ok_or_else(|| ApiError::internal("the peer is unknown"))?;
        let is_proxied = client_header.is_some() || headers.contains_key("x-forwarded-for");
        if is_proxied && !peer.is_forwarded {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    client_header,
                    "a request has no client's address in coordinator.client_header; if it came \
                     through a proxy, all that proxy's clients share one client's limits"
                );
            });
        }
        Ok(Self {
            client: peer.client,
            database,
            affinity: headers
                .get(AFFINITY_HEADER)
                .map(|value| value.as_bytes().to_vec()),
            request_id: request_id.clone(),
        })
    }
}

/// By default, connections get three sixteenths of the memory.
pub(crate) fn connection_rules(
    listener: &Listener,
    settings: &CoordinatorSettings,
    limits: &Limits,
) -> ConnectionRules {
    let affordable = listener.memory().bytes() / 16 * 3 / CONNECTION_BYTES;
    let usual = LEAST_CONNECTIONS.max(affordable as usize);
    let (server, hops) = (listener.settings(), settings.client_header_hops);
    let header = settings.client_header.clone();
    ConnectionRules {
        limit: limits.connections.map_or(usual, usize::from),
        client_header: header.map(|name| ClientHeader { name, hops }),
        // Without a token the guard would admit every client.
        exempt: server
            .cluster_token
            .as_ref()
            .map(|_| Guard::cluster(server)),
    }
}
