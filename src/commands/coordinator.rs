//! `cbpir coordinator`

use std::num::NonZeroUsize;

use cbpir_coordinator::WorkerUrl;
use cbpir_service::{Clock, Listener};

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

    /// A worker, such as http://10.0.0.1:7701; repeat the flag for each
    #[arg(long = "worker", value_name = "URL", value_delimiter = ',')]
    workers: Vec<WorkerUrl>,

    /// A DNS name whose every address is a worker, such as http://worker:7701
    #[arg(long, value_name = "URL")]
    discover: Vec<WorkerUrl>,

    /// The workers that keep each block warm [default: 2, or as many as there are]
    #[arg(long, value_name = "N")]
    replicas: Option<NonZeroUsize>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = &context.settings;
    let mut coordinator = settings.coordinator.clone();
    if !args.workers.is_empty() || !args.discover.is_empty() {
        (coordinator.workers, coordinator.discover) = (args.workers, args.discover);
    }
    coordinator.replicas = args.replicas.unwrap_or(coordinator.replicas);
    args.origins.apply(&mut coordinator);
    args.seal_keys.apply(&mut coordinator);
    let listener = Listener::bind(settings.server(args.server.listen, COORDINATOR_PORT)?).await?;
    let (url, store) = (listener.url(), args.server.store.open(settings).await?);
    let stop = context.stop_request();
    let running = cbpir_coordinator::start(
        listener,
        store,
        coordinator,
        settings.limits,
        Clock::System,
        stop,
    )?;
    context.announce(&url);
    running.await;
    Ok(())
}
