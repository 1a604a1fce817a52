//! Reads an operator's URL.

use cbpir_core::lookup::{Address, Error};
use url::{Host, Url};

/// Parses the base URL of a server. The result's `url` ends in `/`.
pub(crate) fn parse(text: &str) -> Result<Address, Error> {
    let is_web = |url: &Url| matches!(url.scheme(), "http" | "https");
    let Some(mut url) = Url::parse(text.trim()).ok().filter(is_web) else {
        let example = if text.contains("://") {
            "HOST:PORT"
        } else {
            text
        };
        return Err(Error::Config(format!(
            "{text:?} is not a URL; write it with http:// or https://, as in http://{example}"
        )));
    };
    let has_more = url.query().or(url.fragment()).or(url.password()).is_some();
    if has_more || !url.username().is_empty() {
        return Err(Error::Config(
            "a server's URL takes a host, a port and a path only".into(),
        ));
    }
    if !url.path().ends_with('/') {
        url.set_path(&format!("{}/", url.path()));
    }
    Ok(Address {
        host: url.host_str().unwrap_or_default().into(),
        port: url.port_or_known_default().unwrap_or_default(),
        is_encrypted: url.scheme() == "https",
        is_loopback: match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
            None => false,
        },
        url: url.into(),
    })
}
