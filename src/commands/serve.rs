//! `cbpir serve`

use std::num::NonZeroUsize;

use cbpir_serve::{Cluster, Options};

use crate::{
    args::{ListenArgs, OriginArgs, SealKeyArgs},
    context::Context,
    settings::COORDINATOR_PORT,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: ListenArgs,

    #[command(flatten)]
    origins: OriginArgs,

    #[command(flatten)]
    seal_keys: SealKeyArgs,

    /// The number of workers
    #[arg(long, value_name = "N", default_value = "1")]
    workers: NonZeroUsize,

    /// Each worker's compute threads [default: the workers divide the cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = &context.settings;
    let mut options = Options::new(args.workers);
    options.server = settings.server(args.server.listen, COORDINATOR_PORT)?;
    options.worker = settings.worker.clone();
    options.coordinator = settings.coordinator.clone();
    args.origins.apply(&mut options.coordinator);
    args.seal_keys.apply(&mut options.coordinator);
    options.limits = settings.limits;
    options.worker.threads = args.threads.or(options.worker.threads);
    let store = args.server.store.open(settings).await?;
    // The cluster logs from the moment that it has started.
    settings.log.start();
    let cluster = Cluster::start(store, options).await?;
    context.announce(cluster.url());
    context.stop_request().await;
    cluster.drain().await;
    Ok(())
}
