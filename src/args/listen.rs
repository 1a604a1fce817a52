//! What every server is started with.

use super::StoreArgs;

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// Where to listen; beyond loopback it needs a cluster token [default: 127.0.0.1:7700, or
    /// port 7701 for a worker]
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) listen: Option<String>,
}
