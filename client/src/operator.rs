//! An operator's address, and when two addresses count as two operators.

use std::fmt;

use url::{Host, Url};

use crate::Error;

/// A cluster's address, with the token and the certificates that apply to it and to no other.
#[derive(Clone)]
pub struct Operator {
    pub(crate) url: String,
    pub(crate) token: Option<String>,
    pub(crate) ca_pem: Option<Vec<u8>>,
}

impl Operator {
    /// The coordinator at `url`.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            token: None,
            ca_pem: None,
        }
    }

    /// Presents `token` to this operator.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Trusts these PEM certificates for this operator, in place of the system's.
    pub fn ca_pem(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca_pem = Some(pem.into());
        self
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operator")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}

/// Parses the base URL of a server. The result ends in `/`.
pub(crate) fn parse_url(text: &str) -> Result<Url, Error> {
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
    Ok(url)
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

/// Fails if one party could see what goes to both `one` and `other`.
pub(crate) fn check_apart(one: &Url, other: &Url) -> Result<(), Error> {
    let exposed = |url: &&Url| url.scheme() == "http" && !is_loopback(url);
    if let Some(url) = [one, other].into_iter().find(exposed) {
        return Err(Error::Refused(format!(
            "{url} is plain HTTP, and whoever sees both halves on the network can read the \
             index; use https:// for both operators"
        )));
    }
    let place = |url: &Url| {
        let host = url
            .host_str()
            .map(|host| host.trim_end_matches('.').to_owned());
        // Test clusters share loopback. Anywhere else, one host is one operator.
        if is_loopback(url) {
            (None, url.port_or_known_default())
        } else {
            (host, None)
        }
    };
    if place(one) == place(other) {
        let reason = "both URLs have the same address, and one operator with both halves can \
                      read the index";
        return Err(Error::Refused(reason.into()));
    }
    Ok(())
}
