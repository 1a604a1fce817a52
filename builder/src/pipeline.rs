//! Takes an input through the steps of a build, and publishes the result.

use cbpir_core::{
    Hash, Layout,
    format::{Manifest, Table},
    keys::Signature,
};
use cbpir_store::{Draft, Error as StoreError, Published, Store, StoreSettings};
use serde::Serialize;

use crate::{
    BuildOptions, Input, Progress,
    access::guard_access,
    error::{Error, Result},
    guard::Guard,
    job::{JobGuard, Purpose, Reporter},
    prepare::{keeping, prepare},
    signer::{self, Signer},
    source::{Entries, Kind},
    table::store_table,
};

/// What a build did.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// The name of the snapshot.
    pub snapshot: Hash,
    /// Its number in its database.
    pub number: u64,
    /// False if it was the newest snapshot already.
    pub published: bool,
    /// Its signature, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
    /// Its sizes.
    pub layout: Layout,
    /// The number of records or keys.
    pub entries: u64,
    /// The bytes of the slots that are zeros and checksums.
    pub padding_bytes: u64,
    /// The size of the index that a client downloads once. Numbered records have none.
    pub index_bytes: u64,
    /// The table, with what was prepared for it.
    #[serde(skip)]
    pub table: Table,
    /// The rows or files that [`BuildOptions::skip_bad_rows`] left out.
    pub skipped: u64,
    /// What the snapshot before had, and this one lacks.
    pub dropped: Vec<String>,
    /// What the user should know: guesses that were made, and what was left out.
    pub notes: Vec<String>,
}

/// Packs `input` into `store` and publishes it, unless it equals the newest snapshot.
///
/// If this fails or is dropped, nothing is published, and what it wrote is cleared away as a
/// [`Draft`] describes.
pub async fn build(
    store: &Store,
    input: Input,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Summary> {
    let draft = Draft::begin(store, || progress(Progress::WAITING)).await?;
    build_in(draft, input, options, Box::new(progress)).await
}

/// Does a [`build()`] in the store at `location`, which it makes if there is none.
pub async fn build_at(
    location: &str,
    settings: &StoreSettings,
    input: Input,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Summary> {
    let draft = Draft::begin_at(location, settings, || progress(Progress::WAITING)).await?;
    build_in(draft, input, options, Box::new(progress)).await
}

async fn build_in(
    mut draft: Draft,
    input: Input,
    options: &BuildOptions,
    progress: Reporter,
) -> Result<Summary> {
    let outcome = run_steps(&mut draft, input, options, progress).await;
    draft.end().await;
    outcome
}

async fn run_steps(
    draft: &mut Draft,
    input: Input,
    options: &BuildOptions,
    progress: Reporter,
) -> Result<Summary> {
    let kind = Kind::of(&input, options);
    check_sealable(kind, options)?;
    let mut signer =
        Signer::open(draft, options.signing.as_ref(), options.database, &progress).await?;
    let guard = Guard::read(draft.store(), options, signer.as_ref()).await?;
    guard.check_keys(options, signer.as_ref())?;
    guard.check_kind(kind)?;
    guard_access(draft, &input).await?;
    let JobGuard(job) = &JobGuard::start(draft, options, Purpose::Build, progress)?;

    let asked = options.built_with(&input);
    let (packer, counter, packing) = (job.clone(), guard.clone(), asked.clone());
    let (mut table, filled) = store_table(draft, move |out| {
        let entries = Entries::read(&packer, &input)?;
        counter.check_count(entries.count())?;
        entries.pack(&packer, &packing, out)
    })
    .await?;
    let before = guard.same_table(&table, signer.as_ref());
    let built_with = keeping(&asked, before);
    prepare(draft, job, &built_with, &mut table, before).await?;
    let contents = kind.with_count(table.entries);
    let manifest = Manifest::new(contents, built_with, vec![table.clone()])?;
    let (published, guard) = publish(draft, &manifest, guard, options, &mut signer).await?;
    if published.signature.is_some_and(|it| it.expires.is_none()) {
        let risk =
            "an operator can show this snapshot to new clients for ever; --expires bounds that";
        job.note("the signature never expires", risk);
    }
    let finished = signer.as_ref().and_then(Signer::finished);
    Ok(Summary {
        snapshot: published.snapshot,
        number: published.number,
        published: published.number > guard.history.last_number(),
        signature: published.signature,
        layout: filled.layout,
        entries: filled.entries,
        padding_bytes: filled.layout.bytes() - filled.data_bytes,
        index_bytes: table.index.map_or(0, |index| index.blob.bytes),
        table,
        skipped: job.skipped(),
        dropped: guard.dropped_by(&manifest),
        notes: finished.into_iter().chain(job.notes.take()).collect(),
    })
}

fn check_sealable(kind: Kind, options: &BuildOptions) -> Result<()> {
    let cause = match kind {
        _ if options.sealer.is_none() => return Ok(()),
        Kind::Records { .. } => "anybody can guess the numbers of records",
        Kind::Keyed { .. } if options.list_keys => "--list-keys would publish the keys",
        Kind::Keyed { .. } => return Ok(()),
    };
    Err(Error::Usage(format!(
        "--seal protects only keys that a client does not know, and {cause}"
    )))
}

/// Publishes directly after the snapshot that `guard` has seen, unless that is the same and has no
/// signature to renew. If another
/// came between, the new one is checked against that. Returns the guard that it passed too.
async fn publish(
    draft: &mut Draft,
    manifest: &Manifest,
    mut guard: Guard,
    options: &BuildOptions,
    signer: &mut Option<Signer>,
) -> Result<(Published, Guard)> {
    let snapshot = draft.put_manifest(manifest).await?;
    loop {
        // The guard may be as old as the build, and "unchanged" must be true now.
        let now = draft.store().history(options.database).await?;
        if now.last_number() == guard.history.last_number() {
            guard.check_keys(options, signer.as_ref())?;
            let mut next = now.next(snapshot, options.sealer.is_some());
            if let Ok(Some(same)) = now.newest().await
                && same.snapshot == snapshot
            {
                let Some(signer) = signer else {
                    return Ok((same, guard));
                };
                next.undo = signer.accept_newest(same).unwrap_or(next).undo;
            }
            match signer::publish(draft, &now, next, signer.as_mut()).await {
                Err(Error::Store(StoreError::Overtaken)) => {}
                outcome => return Ok((outcome?, guard)),
            }
        }
        guard = Guard::read(draft.store(), options, signer.as_ref()).await?;
        guard.check_kind(Kind::from(*manifest.contents()))?;
        guard.check_count(manifest.entries())?;
    }
}
