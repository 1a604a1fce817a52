//! `cbpir verify`

use anyhow::ensure;
use cbpir_core::{DatabaseName, Hash};
use cbpir_store::{Pointer, Verified, Verifier};
use serde::Serialize;

use crate::{
    args::{DatabaseArgs, StoreArgs},
    context::Context,
    output::{self, size},
    progress::{Bar, Unit},
};

#[derive(clap::Args)]
#[command(mut_arg("database", |it| it.help("Check only the database of this name")))]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    database: DatabaseArgs,

    /// Check every published snapshot, and not only each database's newest
    #[arg(long)]
    all: bool,

    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    database: DatabaseName,
    number: u64,
    /// Nothing if the pointer itself is damaged.
    snapshot: Option<Hash>,
    #[serde(flatten)]
    verified: Verified,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let store = args.store.open(&context.settings).await?;
    let (mut verifier, mut reports) = (Verifier::new(&store), Vec::new());
    let histories = store.histories().await?;
    for history in histories
        .iter()
        .filter(|it| args.database.includes(it.database()))
    {
        let mut numbers = history.numbers();
        numbers.truncate(if args.all { usize::MAX } else { 1 });
        for number in numbers.into_iter().rev() {
            let (snapshot, verified) = match history.pointer(number).await {
                Ok(Some(Pointer::Snapshot(it))) => {
                    (Some(it.snapshot), verify(&mut verifier, it.snapshot).await?)
                }
                Ok(Some(Pointer::Dropped) | None) => continue,
                Err(error) if error.is_damage() => {
                    let problems = vec![error.to_string()];
                    (None, Verified { bytes: 0, problems })
                }
                Err(error) => return Err(error.into()),
            };
            reports.push(Report {
                database: history.database(),
                number,
                snapshot,
                verified,
            });
        }
    }
    let wanted = args.database.name();
    ensure!(
        !reports.is_empty(),
        "{}the store has no snapshot; `cbpir build{}` publishes one",
        wanted.heading(),
        wanted.flag()
    );
    if args.json {
        output::json(&reports)?;
    } else {
        reports.iter().try_for_each(Report::print)?;
    }
    ensure!(
        reports
            .iter()
            .all(|report| report.verified.problems.is_empty()),
        "the store is damaged; delete the damaged objects and build the same input again, or go back with `cbpir rollback`"
    );
    Ok(())
}

async fn verify(verifier: &mut Verifier<'_>, snapshot: Hash) -> anyhow::Result<Verified> {
    let bar = Bar::default();
    let show = bar.updater();
    let progress = |done, total| show("verifying", Unit::Bytes, done, Some(total));
    Ok(verifier.verify(snapshot, progress).await?)
}

impl Report {
    fn print(&self) -> anyhow::Result<()> {
        let of = self
            .database
            .as_str()
            .map(|_| format!(" of {}", self.database));
        let (number, of) = (self.number, of.unwrap_or_default());
        let snapshot = self
            .snapshot
            .map(|id| format!(": {id}"))
            .unwrap_or_default();
        let (bytes, problems) = (size(self.verified.bytes), &self.verified.problems);
        let state = match problems.is_empty() {
            true => "sound",
            false => "DAMAGED",
        };
        output::line(format_args!(
            "Snapshot {number}{of} ({bytes}) is {state}{snapshot}"
        ))?;
        problems
            .iter()
            .try_for_each(|problem| output::line(format_args!("  {problem}")))
    }
}
