//! The `[log]` section, and the log that it describes.

use std::io::{self, IsTerminal};

use serde::Deserialize;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    fmt,
    prelude::*,
};

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Log {
    level: Level,
    json: bool,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Level(LevelFilter);

impl Default for Level {
    fn default() -> Self {
        Self(LevelFilter::INFO)
    }
}

impl TryFrom<String> for Level {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Ok(Self(match name.to_lowercase().as_str() {
            "error" => LevelFilter::ERROR,
            "warn" => LevelFilter::WARN,
            "info" => LevelFilter::INFO,
            "debug" => LevelFilter::DEBUG,
            _ => return Err("expected error, warn, info or debug"),
        }))
    }
}

impl Log {
    /// Sends the servers' own log to standard error. Libraries' logs may quote requests, so they
    /// stay off. A second call does nothing.
    pub(crate) fn start(self) {
        let lines = fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.json {
            true => lines
                .json()
                .flatten_event(true)
                .with_span_list(false)
                .boxed(),
            false => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        };
        let own = Targets::new().with_target("cbpir", self.level.0);
        let _ = tracing_subscriber::registry()
            .with(lines)
            .with(own)
            .try_init();
    }
}
