//! `cbpir rollback`

use cbpir_builder::rollback;
use cbpir_store::Published;

use crate::{
    args::{DatabaseArgs, SignArgs, StoreArgs},
    context::Context,
    output,
    progress::Bar,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    database: DatabaseArgs,

    /// Return to the snapshot of this number [default: the one before the last change]
    #[arg(long, value_name = "N")]
    to: Option<u64>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    sign: SignArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let signing = args
        .sign
        .signing(&[Some(args.store.location(&context.settings)?.as_ref())])?;
    let (store, bar) = (args.store.open(&context.settings).await?, Bar::default());
    let done = rollback(
        &store,
        args.database.name(),
        args.to,
        signing.as_ref(),
        bar.for_build(),
    )
    .await;
    bar.clear();
    let done = done?;
    if args.json {
        return output::json(&done);
    }
    let (
        Published {
            number, snapshot, ..
        },
        restored,
    ) = (done.published, done.restored);
    output::line(format_args!(
        "Published snapshot {restored} again, as snapshot {number}: {snapshot}"
    ))
}
