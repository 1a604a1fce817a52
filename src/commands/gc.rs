//! `cbpir gc`

use crate::{
    args::StoreArgs,
    context::Context,
    output::{self, size},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// How many of the newest snapshots to keep, at least 2
    #[arg(long, value_name = "N", default_value_t = 2)]
    keep: usize,

    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let store = args.store.open(&context.settings).await?;
    let collected = store.gc(args.keep, args.dry_run).await?;
    if args.json {
        return output::json(&collected);
    }
    let (removed, freed) = if args.dry_run {
        ("Would remove", "Would free")
    } else {
        ("Removed", "Freed")
    };
    for (verb, snapshots) in [(removed, &collected.removed), ("Kept", &collected.kept)] {
        for each in snapshots {
            output::line(format_args!(
                "{verb} snapshot {}: {}",
                each.number, each.snapshot
            ))?;
        }
    }
    output::line(format_args!("{freed} {}.", size(collected.freed_bytes)))
}
