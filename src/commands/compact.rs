//! `cbpir compact`

use cbpir_builder::Update;

use super::update;
use crate::{
    args::{PackingArgs, StoreArgs},
    context::Context,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    packing: PackingArgs,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let compaction = Update {
        compact: true,
        ..Update::default()
    };
    update::apply(
        compaction,
        &args.store,
        &args.packing.options(),
        args.json,
        context,
    )
    .await
}
