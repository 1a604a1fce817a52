//! Whether a URL leads to the server that some settings describe.

use url::{Host, Url};

/// Whether a request to `url` reaches the server that listens on `listen`, in the way that it
/// expects. No name is resolved: even `localhost` has two addresses, of which another user of the
/// machine could hold one.
pub(super) fn is_own(url: &str, listen: &str, needs_tls: bool) -> bool {
    let (Ok(url), Ok(listen)) = (Url::parse(url), Url::parse(&format!("http://{listen}"))) else {
        return false;
    };
    // A server that listens on every address is sure to be reached on loopback.
    let is_same_host = match (listen.host(), url.host()) {
        (own, asked) if own == asked => true,
        (Some(Host::Ipv4(own)), Some(Host::Ipv4(asked))) => {
            own.is_unspecified() && asked.is_loopback()
        }
        (Some(Host::Ipv6(own)), Some(Host::Ipv4(asked))) => {
            own.is_unspecified() && asked.is_loopback()
        }
        (Some(Host::Ipv6(own)), Some(Host::Ipv6(asked))) => {
            own.is_unspecified() && asked.is_loopback()
        }
        _ => false,
    };
    is_same_host
        && url.port_or_known_default() == listen.port_or_known_default()
        && (url.scheme() == "https" || !needs_tls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listening_host_and_port_are_a_servers_own() {
        for (listen, url, wanted) in [
            ("127.0.0.1:7700", "http://127.0.0.1:7700/", true),
            ("0.0.0.0:7700", "http://127.0.0.1:7700", true),
            ("[::]:7700", "http://[::1]:7700", true),
            ("[::]:7700", "http://127.0.0.1:7700", true),
            ("Coordinator:80", "http://coordinator", true),
            ("127.0.0.1:7700", "http://127.0.0.1:7701", false),
            ("127.0.0.1:7700", "http://127.0.0.2:7700", false),
            ("127.0.0.1:7700", "http://localhost:7700", false),
            (
                "127.0.0.1:7700",
                "http://127.0.0.1:7700@other.invalid:7700",
                false,
            ),
            ("0.0.0.0:7700", "http://192.0.2.1:7700", false),
            ("0.0.0.0:7700", "http://[::1]:7700", false),
            ("0.0.0.0:7700", "127.0.0.1:7700", false),
        ] {
            assert_eq!(is_own(url, listen, false), wanted, "{url} for {listen}");
        }
    }

    #[test]
    fn a_server_with_a_certificate_is_not_reached_in_the_clear() {
        assert!(is_own("https://127.0.0.1", "0.0.0.0:443", true));
        assert!(!is_own("http://127.0.0.1:443", "0.0.0.0:443", true));
    }
}
