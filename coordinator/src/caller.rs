//! Who a request comes from.

use std::net::{IpAddr, Ipv6Addr};

use axum::http::{HeaderMap, request::Parts};
use cbpir_core::wire::AFFINITY_HEADER;
use cbpir_service::{ApiError, Peer, RequestId};

pub(crate) struct Caller {
    /// The address that limits count the client by.
    pub(crate) client: IpAddr,
    /// The value that the client chose for this retrieval, if it sent one.
    pub(crate) affinity: Option<Vec<u8>>,
    pub(crate) request_id: RequestId,
}

impl Caller {
    /// `client_header` is where a trusted proxy gives the client's address, if there is one.
    pub(crate) fn of(request: &Parts, client_header: Option<&str>) -> Result<Self, ApiError> {
        let Parts {
            extensions,
            headers,
            ..
        } = request;
        let known = extensions.get::<Peer>().zip(extensions.get::<RequestId>());
        let (peer, request_id) = known.ok_or_else(|| ApiError::internal("the peer is unknown"))?;
        let forwarded = client_header.and_then(|name| last_address(headers, name));
        Ok(Self {
            client: match forwarded.unwrap_or(peer.0).to_canonical() {
                // One IPv6 host may use any address of its /64.
                IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
                address => address,
            },
            affinity: headers
                .get(AFFINITY_HEADER)
                .map(|value| value.as_bytes().to_vec()),
            request_id: request_id.clone(),
        })
    }
}

/// A proxy appends the address that it saw; what comes before is the client's own claim.
fn last_address(headers: &HeaderMap, name: &str) -> Option<IpAddr> {
    let line = headers.get_all(name).iter().next_back()?.to_str().ok()?;
    line.rsplit(',').next()?.trim().parse().ok()
}
