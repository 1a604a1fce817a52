//! `cbpir update`

use std::path::PathBuf;

use cbpir_builder::{BuildOptions, Tally, Update, Updated, update};

use crate::{
    args::{InputArgs, KeyArgs, PackingArgs, SealArgs, SignArgs, StoreArgs},
    context::Context,
    output::{self, row, size},
    progress::Bar,
};

#[derive(clap::Args)]
#[command(mut_arg("input", |input| input
    .value_name("CHANGES")
    .help("The new values: a folder, a file (plain, gzip or zstd), or - for standard input")
    .required_unless_present_any(["random", "delete", "sign"])))]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Delete the keys in this list, which has one a line
    #[arg(long, value_name = "KEYS")]
    delete: Option<PathBuf>,

    /// The number that the first of the input's records gets
    #[arg(long, value_name = "N", requires = "record_size")]
    at: Option<u64>,

    #[command(flatten)]
    packing: PackingArgs,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    input: InputArgs,

    #[command(flatten)]
    keys: KeyArgs,

    #[command(flatten)]
    sign: SignArgs,

    #[command(flatten)]
    seal: SealArgs,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let deletions = args.delete.as_deref().map(|list| args.input.key_list(list));
    let location = args.store.location(&context.settings)?;
    let update = Update {
        changes: args.input.given(location)?,
        first_record: args.at,
        deletions: deletions.transpose()?,
        compact: false,
    };
    let mut options = args.keys.added_to(args.packing.options());
    let open = &[Some(location.as_ref()), args.input.path()];
    options.signing = args.sign.signing(open)?;
    options.sealer = args.seal.sealer(options.database, open)?;
    apply(update, &args.store, &options, args.json, context).await
}

/// Publishes `changes`, and says what came of them.
pub(super) async fn apply(
    changes: Update,
    store: &StoreArgs,
    options: &BuildOptions,
    json: bool,
    context: &Context,
) -> anyhow::Result<()> {
    let has_input = changes.changes.is_some() || changes.deletions.is_some();
    let (store, bar) = (store.open(&context.settings).await?, Bar::default());
    let updated = update(&store, changes, options, bar.for_build()).await;
    bar.clear();
    let updated = updated?;
    for note in &updated.notes {
        output::note(format_args!("note: {note}"));
    }
    if has_input && updated.tally == Tally::default() {
        output::note("note: the input has no entries");
    }
    if updated.tally.not_found > 0 && updated.tally.deleted == 0 {
        output::note("note: no key of --delete is in the database; it takes one bare key a line");
    }
    if updated.tally.changed + updated.tally.deleted > 0 && !updated.compacted {
        output::note(format_args!(
            "note: a client can still read the old values from the base, until `cbpir compact{}`",
            options.database.flag()
        ));
    }
    match json {
        true => output::json(&updated),
        false => print(&updated),
    }
}

fn print(updated: &Updated) -> anyhow::Result<()> {
    let (newest, tally) = (updated.newest, updated.tally);
    output::publication(updated.published, newest.number, newest.snapshot)?;
    let counts = [
        ("added", tally.added),
        ("changed", tally.changed),
        ("deleted", tally.deleted),
        ("unchanged", tally.unchanged),
        ("not found", tally.not_found),
        ("skipped", updated.skipped),
    ];
    let counts = counts.into_iter().filter(|&(_, count)| count > 0);
    let mut rows: Vec<_> = counts.map(|(what, count)| row![what, count]).collect();
    rows.push(row!["entries", updated.entries]);
    if updated.compacted {
        rows.push(row!["base", "compacted"]);
    }
    if updated.changes_bytes > 0 {
        let (now, limit) = (size(updated.changes_bytes), size(updated.changes_limit));
        rows.push(row![
            "changes",
            format!("{now}; they are compacted above {limit}")
        ]);
    }
    rows.extend(newest.signature.map(output::signature));
    output::table(&rows)
}
