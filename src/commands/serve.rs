//! `cbpir serve`

use std::num::NonZeroUsize;

use cbpir_serve::{Cluster, Options};

use super::Context;
use crate::args::StoreArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Where to listen; beyond loopback it needs a cluster token [default: 127.0.0.1:7700]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,

    /// The number of workers
    #[arg(long, value_name = "N", default_value = "1")]
    workers: NonZeroUsize,

    /// Each worker's compute threads [default: the workers divide the cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = &context.settings;
    let mut options = Options {
        workers: args.workers,
        server: settings.server(args.listen, 7700)?,
        worker: settings.worker.clone(),
        coordinator: settings.coordinator.clone(),
        limits: settings.limits,
    };
    options.worker.threads = args.threads.or(options.worker.threads);
    let cluster = Cluster::start(args.store.open(settings).await?, options).await?;
    context.announce(cluster.url());
    context.stop.cancelled().await;
    cluster.drain().await;
    Ok(())
}
