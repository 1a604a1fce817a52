//! `cbpir drop`

use cbpir_builder::drop_database;
use cbpir_core::DatabaseName;

use crate::{args::StoreArgs, context::Context, output, progress::Bar};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The database's name
    #[arg(long = "db", value_name = "NAME")]
    database: DatabaseName,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (store, bar) = (args.store.open(&context.settings).await?, Bar::default());
    let dropped = drop_database(&store, args.database, bar.for_build()).await;
    bar.clear();
    dropped?;
    output::line(format_args!(
        "Dropped {}. Until `cbpir gc` frees its data, `cbpir rollback{}` brings it back.",
        args.database,
        args.database.flag()
    ))
}
