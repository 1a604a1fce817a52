//! The settings that both servers have.

use std::{path::PathBuf, time::Duration};

use serde::Deserialize;

use crate::Token;

/// How a server listens.
#[derive(Clone, Debug)]
pub struct ServerSettings {
    /// The host and port to listen on.
    pub listen: String,
    /// Guards a worker, and a coordinator's operator routes.
    pub cluster_token: Option<Token>,
    /// The bytes of memory that the process may use, if not all that its container or machine has.
    pub memory: Option<u64>,
    /// Certificates.
    pub tls: TlsSettings,
    /// How long a peer may take.
    pub timeouts: Timeouts,
}

impl ServerSettings {
    /// Plain HTTP on `listen`, such as `127.0.0.1:7700`, with no token.
    pub fn new(listen: impl Into<String>) -> Self {
        Self {
            listen: listen.into(),
            cluster_token: None,
            memory: None,
            tls: TlsSettings::default(),
            timeouts: Timeouts::default(),
        }
    }
}

/// The `[tls]` section. Every file is PEM.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsSettings {
    /// The server's certificate chain. With it the server speaks HTTPS only.
    pub cert: Option<PathBuf>,
    /// Its private key.
    pub key: Option<PathBuf>,
    /// The authorities that a coordinator trusts for its workers, in place of the system's.
    pub ca: Option<PathBuf>,
}

/// The `[timeouts]` section.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// For the TLS handshake and for a request's headers. An idle connection closes after it.
    #[serde(with = "humantime_serde")]
    pub headers: Duration,
    /// For each MiB of a request body, and for a peer that has stopped reading a response.
    #[serde(with = "humantime_serde")]
    pub body: Duration,
    /// For open sessions to finish after SIGTERM.
    #[serde(with = "humantime_serde")]
    pub drain: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            headers: Duration::from_secs(10),
            body: Duration::from_secs(60),
            drain: Duration::from_secs(20),
        }
    }
}
