//! Settings: defaults, then a TOML file, then `CBPIR_*` variables. Each command applies its flags
//! last. `config/cbpir.toml` describes every one.

mod address;
mod log;
mod variables;

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use cbpir_coordinator::{CoordinatorSettings, Limits};
use cbpir_service::{ServerSettings, Timeouts, TlsSettings, Token};
use cbpir_store::{BlockCacheSettings, S3Settings, StoreSettings};
use cbpir_worker::WorkerSettings;
use config::{Config, ConfigBuilder, ConfigError, File, FileFormat, builder::DefaultState};
use serde::Deserialize;

use self::log::Log;
use crate::{args::refuse_key_text, exit::usage, files};

pub(crate) const COORDINATOR_PORT: u16 = 7700;
pub(crate) const WORKER_PORT: u16 = 7701;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) store: Option<String>,
    listen: Option<String>,
    memory: Option<ByteSize>,
    cluster_token: Option<Token>,
    cluster_token_file: Option<PathBuf>,
    pub(crate) log: Log,
    tls: TlsSettings,
    timeouts: Timeouts,
    pub(crate) worker: WorkerSettings,
    pub(crate) coordinator: CoordinatorSettings,
    pub(crate) limits: Limits,
    s3: S3Settings,
    block_cache: BlockCacheSettings,
}

impl Settings {
    pub(crate) fn load(file: Option<&Path>) -> anyhow::Result<Self> {
        let toml = file.map(files::read_text).transpose()?.unwrap_or_default();
        Self::parse(file.unwrap_or(Path::new("")), &toml, env::vars_os())
    }

    /// The settings are read again after each layer, so that an error names the one at fault.
    fn parse(
        file: &Path,
        toml: &str,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> anyhow::Result<Self> {
        refuse_key_text("the file of settings", toml)?;
        let mut layers = Config::builder().add_source(File::from_str(toml, FileFormat::Toml));
        let mut settings = Self::read(&layers)
            .map_err(|cause| usage(format!("bad settings in {file:?}: {cause}")))?;
        for (name, text) in variables {
            let name = name.to_string_lossy();
            let bad = |cause: String| usage(format!("bad variable {name}: {cause}"));
            let setting = variables::setting(&name, &text.to_string_lossy()).map_err(bad)?;
            let Some((key, value)) = setting else {
                continue;
            };
            refuse_key_text(&name, &text.to_string_lossy())?;
            text.to_str().ok_or_else(|| bad("it is not UTF-8".into()))?;
            let added = layers.set_override(key, value);
            layers = added.map_err(|_| bad("it names no setting".into()))?;
            settings = Self::read(&layers).map_err(bad)?;
        }
        Ok(settings)
    }

    fn read(layers: &ConfigBuilder<DefaultState>) -> Result<Self, String> {
        // A syntax error quotes its line, which may hold a secret.
        let without_quote = |error: ConfigError| {
            let text = error.to_string();
            let is_kept = |line: &&str| !line.contains(" |") && !line.trim().is_empty();
            text.lines().filter(is_kept).collect::<Vec<_>>().join(": ")
        };
        let settings = layers.build_cloned().and_then(Config::try_deserialize);
        settings.map_err(without_quote)
    }

    pub(crate) fn store_settings(&self) -> StoreSettings {
        let mut settings = StoreSettings::default();
        (settings.s3, settings.block_cache) = (self.s3.clone(), self.block_cache.clone());
        settings
    }

    fn cluster_token(&self) -> anyhow::Result<Option<Token>> {
        match (&self.cluster_token, &self.cluster_token_file) {
            (Some(_), Some(_)) => Err(usage("set cluster_token or cluster_token_file, not both")),
            (None, Some(path)) => Ok(Some(Token::read(path)?)),
            (token, None) => Ok(token.clone()),
        }
    }

    /// The cluster token, if `url` is where a coordinator with these settings listens. Any other
    /// address may be a stranger's.
    pub(crate) fn cluster_token_for(&self, url: &str) -> anyhow::Result<Option<Token>> {
        let listen = self.listen(None, COORDINATOR_PORT);
        match address::is_own(url, &listen, self.tls.cert.is_some()) {
            true => self.cluster_token(),
            false => Ok(None),
        }
    }

    fn listen(&self, flag: Option<String>, default_port: u16) -> String {
        let listen = flag.or(self.listen.clone());
        listen.unwrap_or_else(|| format!("127.0.0.1:{default_port}"))
    }

    /// How a server listens: on `listen`, or else as set, or else on `default_port` of loopback.
    pub(crate) fn server(
        &self,
        listen: Option<String>,
        default_port: u16,
    ) -> anyhow::Result<ServerSettings> {
        Ok(ServerSettings {
            listen: self.listen(listen, default_port),
            cluster_token: self.cluster_token()?,
            memory: self.memory.map(|size| size.as_u64()),
            tls: self.tls.clone(),
            timeouts: self.timeouts,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{
        variables::{SAMPLE, assignment},
        *,
    };

    fn parse(toml: &str, variables: &[(&str, &str)]) -> Settings {
        let variables = variables
            .iter()
            .map(|&(name, value)| (name.into(), value.into()));
        Settings::parse(Path::new("file"), toml, variables).unwrap()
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
        let example = |line| assignment(line).map(|_| line.trim_start_matches("# "));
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
                ("CBPIR_COORDINATOR_SERVICE_HOST", "10.0.0.2"),
                ("CBPIR_CACHE_DIR", "the client's"),
                ("CBPIR_CI", "1"),
                ("CBPIR_DIR", "a script's"),
            ],
        );
        assert_eq!(settings.store.as_deref(), Some("b"));
        assert_eq!(settings.cluster_token().unwrap().unwrap().expose(), "007");
        assert_eq!(
            (settings.limits.sessions, settings.limits.client_sessions),
            (9, Some(2))
        );
        assert_eq!(settings.coordinator.workers.len(), 2);
    }
}
