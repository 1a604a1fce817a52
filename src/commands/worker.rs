//! `cbpir worker`

use std::num::NonZeroUsize;

use cbpir_service::Server;

use super::Context;
use crate::args::StoreArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Where to listen; beyond loopback it needs a cluster token [default: 127.0.0.1:7701]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,

    /// Compute threads [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = &context.settings;
    let mut worker = settings.worker.clone();
    worker.threads = args.threads.or(worker.threads);
    let server = Server::bind(settings.server(args.listen, 7701)?).await?;
    let (url, store) = (server.url(), args.store.open(settings).await?);
    let running = cbpir_worker::start(server, store, worker, context.stop.clone())?;
    context.announce(&url);
    running.await;
    Ok(())
}
