//! `cbpir compact`

use cbpir_builder::Update;

use super::update;
use crate::{
    args::{PackingArgs, SignArgs, StoreArgs},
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

    #[command(flatten)]
    sign: SignArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let compaction = Update {
        compact: true,
        ..Update::default()
    };
    let (location, mut options) = (
        args.store.location(&context.settings)?,
        args.packing.options(),
    );
    options.signing = args.sign.signing(&[Some(location.as_ref())])?;
    update::apply(compaction, &args.store, &options, args.json, context).await
}
