//! `cbpir build`

use cbpir_builder::{BuildOptions, LookupCost, Summary, build_at, lookup_costs, preparers};
use serde::Serialize;

use crate::{
    args::{InputArgs, KeyArgs, OpenPlaces, PackingArgs, SealArgs, SignArgs, StoreArgs},
    context::Context,
    output::{self, row, size},
    progress::Bar,
    signals::interruptible,
};

#[derive(clap::Args)]
#[command(mut_arg("input", |input| input.required_unless_present("random")))]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Publish even if the input has under half the entries of the newest snapshot, another kind
    /// of contents or another key rule, or drops its seal or signature
    #[arg(long)]
    replace: bool,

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

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    summary: Summary,
    lookups: Vec<LookupCost>,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let location = args.store.location(&context.settings)?;
    let input = args.input.input(location)?;
    let options = args.options(&[Some(location.as_ref()), args.input.path()])?;
    let (settings, bar) = (context.settings.store_settings(), Bar::default());
    if location.starts_with("s3://") {
        context.advise_on_interrupt(
            "the next build reuses any uploaded blocks, or `cbpir gc` frees them",
        );
    }
    let summary = build_at(location, &settings, input, &options, bar.for_build()).await;
    bar.clear();
    let summary = summary?;
    context.advise_on_interrupt("the snapshot is published");
    let report = interruptible(|| {
        Ok(Report {
            lookups: lookup_costs(&summary.table),
            summary,
        })
    })
    .await?;
    for note in &report.summary.notes {
        output::note(format_args!("note: {note}"));
    }
    if args.json {
        output::json(&report)
    } else {
        report.print()
    }
}

impl Args {
    fn options(&self, open: OpenPlaces) -> anyhow::Result<BuildOptions> {
        let options = self.keys.added_to(self.packing.options());
        Ok(BuildOptions {
            replace: self.replace,
            signing: self.sign.signing(open)?,
            sealer: self.seal.sealer(options.database, open)?,
            ..options
        })
    }
}

impl Report {
    fn print(&self) -> anyhow::Result<()> {
        let summary = &self.summary;
        let (snapshot, number, layout) = (summary.snapshot, summary.number, summary.layout);
        output::publication(summary.published, number, snapshot)?;
        let slots = format!("{} of {}", layout.slots(), size(layout.slot_size()));
        let padding = 100.0 * summary.padding_bytes as f64 / layout.bytes() as f64;
        let mut rows = vec![
            row!["entries", summary.entries],
            row!["size", size(layout.bytes())],
            row!["slots", slots],
            row!["blocks", layout.blocks()],
            row!["padding", format!("{padding:.1}%")],
        ];
        if summary.skipped > 0 {
            rows.insert(1, row!["skipped", summary.skipped]);
        }
        if summary.index_bytes > 0 {
            rows.push(row!["index", size(summary.index_bytes)]);
        }
        for (scheme, preparer) in preparers() {
            if let Some(prepared) = summary.table.preparation(scheme) {
                let held = match prepared.blocks.is_empty() {
                    true => "",
                    false => ", in the workers' memory",
                };
                let blobs = prepared.blocks.iter().chain([&prepared.download]);
                let bytes = size(blobs.map(|blob| blob.bytes).sum());
                rows.push(row![
                    preparer.noun(),
                    format!("{bytes}, for {scheme}{held}")
                ]);
            }
        }
        rows.extend(self.lookups.iter().map(|cost| match cost.keys {
            1 => row!["lookup", describe(cost)],
            keys => row![format!("{keys} keys"), describe(cost)],
        }));
        rows.extend(summary.signature.map(output::signature));
        rows.extend(summary.dropped.iter().map(|what| row!["dropped", what]));
        output::table(&rows)
    }
}

/// Such as "90 KiB up and 40 KiB down with packed, after 20 KiB once".
fn describe(cost: &LookupCost) -> String {
    let (scheme, once) = (cost.scheme, size(cost.setup_bytes));
    let (up, down) = (size(cost.upload_bytes), size(cost.download_bytes));
    let traffic = match (cost.upload_bytes, cost.setup_bytes) {
        (0, _) => format!("{once} once with {scheme}"),
        (_, 0) => format!("{up} up and {down} down with {scheme}"),
        _ => format!("{up} up and {down} down with {scheme}, after {once} once"),
    };
    match cost.pays_after {
        Some(1) => traffic,
        Some(lookups) => format!("{traffic}; it pays from about {lookups} lookups on"),
        None => format!("{traffic}; that never pays on a link of 100 Mbit/s"),
    }
}
