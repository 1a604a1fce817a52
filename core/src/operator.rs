//! How a client reaches one operator.

use std::fmt;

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

impl fmt::Debug for Operator {
    /// Leaves the token out.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operator")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}
