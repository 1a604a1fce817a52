//! `cbpir worker`

use std::num::NonZeroUsize;

use cbpir_service::{Clock, Listener};

use crate::{args::ListenArgs, context::Context, settings::WORKER_PORT};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    server: ListenArgs,

    /// Compute threads [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = &context.settings;
    let mut worker = settings.worker.clone();
    worker.threads = args.threads.or(worker.threads);
    let listener = Listener::bind(settings.server(args.server.listen, WORKER_PORT)?).await?;
    let (url, store) = (listener.url(), args.server.store.open(settings).await?);
    let running = cbpir_worker::start(
        listener,
        store,
        worker,
        Clock::System,
        context.stop_request(),
    )?;
    context.announce(&url);
    running.await;
    Ok(())
}
