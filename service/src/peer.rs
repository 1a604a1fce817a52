//! Which client a request comes from.

use std::{
    net::{IpAddr, Ipv6Addr, SocketAddr},
    num::NonZeroUsize,
};

use axum::http::HeaderMap;

/// Who sent a request, as a request extension.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    /// The address that limits count the client by.
    pub client: IpAddr,
    /// Whether a proxy named it. Otherwise it is where the connection comes from.
    pub is_forwarded: bool,
}

/// Where trusted proxies give the client's address.
#[derive(Clone, Debug)]
pub struct ClientHeader {
    /// The header's name.
    pub name: String,
    /// How many addresses the proxies append to it. What comes before is the client's own claim.
    pub hops: NonZeroUsize,
}

impl Peer {
    pub(crate) fn direct(address: IpAddr) -> Self {
        let client = match address.to_canonical() {
            // One IPv6 host may use any address of its /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        Self {
            client,
            is_forwarded: false,
        }
    }
}

impl ClientHeader {
    /// The client that `headers` name, if they name one.
    pub(crate) fn read(&self, headers: &HeaderMap) -> Option<Peer> {
        // Bytes are split, and not text, so that a client's own entries cannot spoil the proxy's.
        let lines = headers.get_all(&self.name).iter();
        let mut entries = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let entry = entries.nth_back(self.hops.get() - 1)?;
        let entry = str::from_utf8(entry).ok()?.trim();
        let address = match entry.parse::<SocketAddr>() {
            Ok(with_port) => with_port.ip(),
            Err(_) => entry.trim_matches(['[', ']']).parse().ok()?,
        };
        Some(Peer {
            is_forwarded: true,
            ..Peer::direct(address)
        })
    }
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    #[test]
    fn the_client_is_the_entry_of_the_first_trusted_proxy_with_or_without_a_port() {
        let read = |hops: usize, lines: &[&[u8]]| {
            let mut headers = HeaderMap::new();
            for line in lines {
                headers.append("x-forwarded-for", HeaderValue::from_bytes(line).unwrap());
            }
            let header = ClientHeader {
                name: "X-Forwarded-For".into(),
                hops: hops.try_into().unwrap(),
            };
            let peer = header.read(&headers);
            peer.map_or("none".into(), |peer| peer.client.to_string())
        };
        assert_eq!(read(1, &[b"10.0.0.1, 192.0.2.1"]), "192.0.2.1");
        assert_eq!(read(1, &[b"\xff, 192.0.2.1:4711"]), "192.0.2.1");
        assert_eq!(read(1, &[b"[2001:db8::7]:443"]), "2001:db8::");
        assert_eq!(read(1, &[b"[2001:db8::7]"]), "2001:db8::");
        assert_eq!(read(1, &[b"::ffff:192.0.2.1"]), "192.0.2.1");
        assert_eq!(read(2, &[b"10.0.0.1,192.0.2.1", b"10.0.0.2"]), "192.0.2.1");
        assert_eq!(read(2, &[b"192.0.2.1"]), "none");
        assert_eq!(read(1, &[b"192.0.2.1, unknown"]), "none");
        assert_eq!(read(1, &[]), "none");
    }
}
