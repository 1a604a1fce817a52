//! Settings: defaults, then a TOML file, then `CBPIR_*` variables. Each command applies its flags
//! last. `config/cbpir.toml` describes every one.

use std::{
    env, fs,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use cbpir_coordinator::{CoordinatorSettings, Limits};
use cbpir_service::{ServerSettings, Timeouts, TlsSettings, Token};
use cbpir_store::{CacheSettings, S3Settings, StoreSettings};
use cbpir_worker::WorkerSettings;
use config::{Config, File, FileFormat, Value};
use serde::Deserialize;
use tracing_subscriber::filter::LevelFilter;

use crate::exit::usage;

/// The settings outside any section. Other variables with one word, such as `CBPIR_URL` or those
/// that Kubernetes makes for a service, are not settings.
const TOP_LEVEL: [&str; 5] = [
    "store",
    "listen",
    "memory",
    "cluster_token",
    "cluster_token_file",
];

/// The settings whose variables hold a list, with commas between its items.
const LISTS: [&str; 3] = [
    "coordinator.workers",
    "coordinator.discover",
    "coordinator.schemes",
];

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) store: Option<String>,
    listen: Option<String>,
    memory: Option<ByteSize>,
    cluster_token: Option<Token>,
    cluster_token_file: Option<PathBuf>,
    log: Log,
    tls: TlsSettings,
    timeouts: Timeouts,
    pub(crate) worker: WorkerSettings,
    pub(crate) coordinator: CoordinatorSettings,
    pub(crate) limits: Limits,
    s3: S3Settings,
    cache: CacheSettings,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Log {
    level: LogLevel,
    json: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl Settings {
    pub(crate) fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let text = match file {
            Some(path) => read_text(path)?,
            None => String::new(),
        };
        let variables = env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        Self::parse(&text, variables).map_err(|cause| match file {
            Some(path) => usage(format!(
                "bad settings in {path:?} or a CBPIR_ variable: {cause}"
            )),
            None => usage(format!("bad settings in a CBPIR_ variable: {cause}")),
        })
    }

    fn parse(
        toml: &str,
        variables: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, String> {
        let mut layers = Config::builder().add_source(File::from_str(toml, FileFormat::Toml));
        for (name, text) in variables.filter(|(_, text)| !text.is_empty()) {
            let Some(key) = name.strip_prefix("CBPIR_") else {
                continue;
            };
            let key = key.to_lowercase().replace("__", ".");
            // Values stay text until their field parses them, so a token `007` is not the number 7.
            let value = match key.as_str() {
                key if LISTS.contains(&key) => {
                    text.split(',').map(str::trim).collect::<Vec<_>>().into()
                }
                key if key.contains('.') || TOP_LEVEL.contains(&key) => Value::from(text),
                _ => continue,
            };
            layers = layers
                .set_override(key, value)
                .map_err(|_| format!("{name} is no setting"))?;
        }
        let settings = layers.build().and_then(Config::try_deserialize);
        // A syntax error quotes its line, which may hold a secret.
        settings.map_err(|error| {
            let text = error.to_string();
            let lines = text
                .lines()
                .filter(|line| !line.contains(" |") && !line.trim().is_empty());
            lines.collect::<Vec<_>>().join(": ")
        })
    }

    pub(crate) fn store_settings(&self) -> StoreSettings {
        let mut settings = StoreSettings::default();
        (settings.s3, settings.cache) = (self.s3.clone(), self.cache.clone());
        settings
    }

    pub(crate) fn cluster_token(&self) -> anyhow::Result<Option<Token>> {
        match (&self.cluster_token, &self.cluster_token_file) {
            (Some(_), Some(_)) => Err(usage("set cluster_token or cluster_token_file, not both")),
            (None, Some(path)) => Ok(Some(Token::read(path)?)),
            (token, None) => Ok(token.clone()),
        }
    }

    /// How a server listens: on `listen`, or else as set, or else on `default_port` of loopback.
    pub(crate) fn server(
        &self,
        listen: Option<String>,
        default_port: u16,
    ) -> anyhow::Result<ServerSettings> {
        let listen = listen.or(self.listen.clone());
        Ok(ServerSettings {
            listen: listen.unwrap_or_else(|| format!("127.0.0.1:{default_port}")),
            cluster_token: self.cluster_token()?,
            memory: self.memory,
            tls: self.tls.clone(),
            timeouts: self.timeouts,
        })
    }

    /// Sends the servers' own log to standard error. Libraries' logs may quote requests, so they
    /// stay off.
    pub(crate) fn start_logging(&self) {
        use tracing_subscriber::{Layer, filter::Targets, fmt, prelude::*};
        let level = match self.log.level {
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Debug => LevelFilter::DEBUG,
        };
        let lines = fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log.json {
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

fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = fs::read(path).map_err(|error| usage(format!("cannot read {path:?}: {error}")))?;
    crate::keys_file::decode(&bytes)
        .map_err(|cause| usage(format!("cannot read {path:?}: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../config/cbpir.toml");

    fn parse(toml: &str, variables: &[(&str, &str)]) -> Settings {
        let variables = variables
            .iter()
            .map(|&(name, value)| (name.into(), value.into()));
        Settings::parse(toml, variables).unwrap()
    }

    #[test]
    fn the_sample_file_holds_the_defaults() {
        assert_eq!(
            format!("{:#?}", parse(SAMPLE, &[])),
            format!("{:#?}", Settings::default())
        );
    }

    #[test]
    fn the_samples_examples_load_and_leave_no_setting_out() {
        let example = |line: &'static str| {
            line.strip_prefix("# ")
                .filter(|rest| rest.split(' ').nth(1) == Some("="))
        };
        let lines: Vec<_> = SAMPLE
            .lines()
            .map(|line| example(line).unwrap_or(line))
            .collect();
        let settings = format!("{:#?}", parse(&lines.join("\n"), &[]));
        assert!(!settings.contains("None"), "{settings}");
        assert!(
            !settings.contains("a secret") && !settings.contains("random-text"),
            "{settings}"
        );
    }

    #[test]
    fn variables_override_the_file_and_stay_text() {
        let settings = parse(
            "store = 'a'\n[limits]\nsessions = 1\nclient_sessions = 2",
            &[
                ("CBPIR_STORE", "b"),
                ("CBPIR_CLUSTER_TOKEN", "007"),
                ("CBPIR_LIMITS__SESSIONS", "9"),
                ("CBPIR_COORDINATOR__WORKERS", "http://a:1, http://b:2"),
                ("CBPIR_WORKER_PORT", "tcp://10.0.0.1:7701"),
            ],
        );
        assert_eq!(settings.store.as_deref(), Some("b"));
        assert_eq!(settings.cluster_token().unwrap().unwrap().expose(), "007");
        assert_eq!(
            (settings.limits.sessions, settings.limits.client_sessions),
            (9, 2)
        );
        assert_eq!(settings.coordinator.workers.len(), 2);
    }
}
