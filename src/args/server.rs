//! Which server a command talks to.

use std::{path::PathBuf, time::Duration};

use cbpir_client::{Builder, Client};

use super::DatabaseArgs;
use crate::files;

#[derive(clap::Args)]
#[command(next_help_heading = "Server")]
pub(crate) struct ServerArgs {
    /// The coordinator
    #[arg(long, env = "CBPIR_URL", default_value = "http://127.0.0.1:7700")]
    pub(crate) url: String,

    #[command(flatten)]
    pub(crate) database: DatabaseArgs,

    /// The token that the server asks for
    #[arg(long, env = "CBPIR_TOKEN", hide_env_values = true)]
    pub(crate) token: Option<String>,

    /// Trust the PEM certificates in this file for --url, in place of the system's
    #[arg(long, env = "CBPIR_CA", value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Take only data that this public key has signed
    #[arg(
        long,
        env = "CBPIR_TRUST",
        hide_env_values = true,
        value_name = "PUBLIC_KEY"
    )]
    trust: Option<String>,

    /// The time for one request, of which a retrieval may take many
    #[arg(long, value_name = "TIME", value_parser = super::duration, default_value = "2m")]
    timeout: Duration,
}

impl ServerArgs {
    pub(crate) fn builder(&self) -> anyhow::Result<Builder> {
        let mut builder = Client::builder(&self.url).timeout(self.timeout);
        if let Some(name) = self.database.name().as_str() {
            builder = builder.database(name);
        }
        if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(key) = &self.trust {
            builder = builder.trust(key);
        }
        if let Some(path) = &self.ca {
            builder = builder.ca_pem(files::read_text(path)?);
        }
        Ok(builder)
    }
}
