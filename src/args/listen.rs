//! What every server is started with.

use super::StoreArgs;

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// Where to listen; beyond loopback it needs a cluster token [default: 127.0.0.1:7700, or
    /// port 7701 for a worker]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    pub(crate) listen: Option<String>,
}

fn address(text: &str) -> Result<String, &'static str> {
    let is_host = |host: &str| !host.is_empty() && !host.contains('/');
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("expected a host and a port, such as 127.0.0.1:7700"),
    }
}
