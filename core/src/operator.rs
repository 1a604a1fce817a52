//! How a client reaches one operator.

use std::fmt;

use crate::DatabaseName;

/// A cluster's address, with the token and the certificates that apply to it and to no other.
#[derive(Clone)]
#[non_exhaustive]
pub struct Operator {
    /// The URL of its coordinator.
    pub url: String,
    /// The token that it asks for.
    pub token: Option<String>,
    /// The PEM certificates to trust for it, in place of the system's.
    pub ca_pem: Option<Vec<u8>>,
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

/// The URL at which the coordinator at `url` serves `database`. If `url` names a database already, as
/// `…/db/NAME` does, `database` takes its place.
pub fn url_of_database(url: &str, database: DatabaseName) -> String {
    format!("{}/{}", split_database(url).0, database.url_path())
}

/// The coordinator's own URL, and the database that `url` names there.
pub(crate) fn split_database(url: &str) -> (&str, DatabaseName) {
    let url = url.trim().trim_end_matches('/');
    let named = url
        .rsplit_once("/db/")
        .filter(|(root, _)| !root.ends_with(":/"));
    let named = named.and_then(|(root, name)| Some((root, name.parse().ok()?)));
    named.unwrap_or((url, DatabaseName::UNNAMED))
}

impl fmt::Debug for Operator {
    /// Leaves the token out.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operator")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_database_takes_the_place_of_the_one_in_a_url() {
        for (url, root) in [
            ("http://host:1", "http://host:1/"),
            (" https://host/pir/db/old/ ", "https://host/pir/"),
            ("http://db/pir", "http://db/pir/"),
        ] {
            assert_eq!(url_of_database(url, DatabaseName::UNNAMED), root);
            assert_eq!(
                url_of_database(url, "new".parse().unwrap()),
                format!("{root}db/new/")
            );
        }
    }
}
