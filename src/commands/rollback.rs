//! `cbpir rollback`

use cbpir_builder::rollback;
use cbpir_store::Published;

use crate::{
    args::{DatabaseArgs, StoreArgs},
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
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (store, bar) = (args.store.open(&context.settings).await?, Bar::default());
    let done = rollback(&store, args.database.name(), args.to, bar.for_build()).await;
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
