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

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl Log {
    /// Sends the servers' own log to standard error. Libraries' logs may quote requests, so they
    /// stay off.
    pub(crate) fn start(self) {
        let level = match self.level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
        };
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
        let own = Targets::new().with_target("cbpir", level);
        tracing_subscriber::registry().with(lines).with(own).init();
    }
}
