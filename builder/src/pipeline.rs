//! Takes an input through the steps of a build, and publishes the result.
//!
//! One thread reads, sorts and packs. It writes each block to a temporary file and hands that over,
//! so that earlier blocks are hashed and stored while later ones are filled.

use std::sync::Arc;

use cbpir_core::{
    Hash, Layout,
    format::{Blob, BuiltWith, Contents, FenceCoding, Index, Manifest, Table},
};
use cbpir_store::{Draft, Error as StoreError, Publication, Store, StoreSettings};
use futures_util::{StreamExt, TryStreamExt, future::try_join, stream};
use serde::Serialize;
use tokio::sync::mpsc;

use crate::{
    BuildOptions, Input, Job, Progress, Stage,
    access::guard_access,
    error::{Error, Result},
    guard::Guard,
    job::{JobGuard, Reporter, on_thread},
    prepare::{keeping, prepare},
    slots::Filled,
    source::{Entries, Kind},
};

/// The blobs that are hashed and stored at one time.
const STORING: usize = 3;

/// What a build did.
#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    /// The name of the snapshot.
    pub snapshot: Hash,
    /// Its number in the store.
    pub number: u64,
    /// False if it was the newest snapshot already.
    pub published: bool,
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

impl Progress {
    const WAITING: Self = Self {
        stage: Stage::Wait,
        done: 0,
        total: None,
    };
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
    let guard = Guard::read(draft.store(), options).await?;
    guard.check_kind(kind)?;
    guard_access(draft, &input, guard.newest.is_none()).await?;
    let JobGuard(job) = &JobGuard::start(draft, options, progress)?;

    let (filled, blobs) = read_sort_and_pack(draft, job.clone(), input, guard.clone()).await?;
    let mut table = table_of(&filled, &blobs);
    let before = guard.same_table(&table);
    let options = &keeping(options, before);
    prepare(draft, job, options, &mut table, before).await?;
    let manifest = manifest_of(kind, options, table.clone())?;
    let (snapshot, publication, dropped) = publish(draft, &manifest, guard, options).await?;
    Ok(Summary {
        snapshot,
        number: publication.number,
        published: publication.is_new,
        layout: filled.layout,
        entries: filled.entries,
        padding_bytes: filled.layout.bytes() - filled.data_bytes,
        index_bytes: table.index.map_or(0, |index| index.blob.bytes),
        table,
        skipped: job.skipped(),
        dropped,
        notes: job.notes.take(),
    })
}

/// Publishes directly after the snapshot that `guard` has seen. If another build came between, the
/// new snapshot is checked against that one. Returns its name, and what it drops too.
async fn publish(
    draft: &mut Draft,
    manifest: &Manifest,
    mut guard: Guard,
    options: &BuildOptions,
) -> Result<(Hash, Publication, Vec<String>)> {
    let snapshot = draft.put_manifest(manifest).await?;
    loop {
        match draft.publish(snapshot, guard.newest).await {
            Err(StoreError::Overtaken) => guard = Guard::read(draft.store(), options).await?,
            outcome => return Ok((snapshot, outcome?, guard.dropped_by(manifest))),
        }
        guard.check_kind(Kind::from(*manifest.contents()))?;
        guard.check_count(manifest.entries())?;
    }
}

/// Closes a new local store to those who cannot read its input.
/// Returns the stored blobs too: the blocks, then any index, then any key list.
async fn read_sort_and_pack(
    draft: &Draft,
    job: Arc<Job>,
    input: Input,
    guard: Guard,
) -> Result<(Filled, Vec<Blob>)> {
    let (out, mut staged) = mpsc::channel(1);
    let packing = on_thread(move || {
        let entries = Entries::read(&job, &input)?;
        guard.check_count(entries.count())?;
        entries.pack(&job, &out)
    });
    let storing = stream::poll_fn(move |context| staged.poll_recv(context))
        .map(|staged| draft.put_blob(staged))
        .buffered(STORING)
        .map_err(Error::from)
        .try_collect();
    try_join(packing, storing).await
}

fn table_of(filled: &Filled, blobs: &[Blob]) -> Table {
    let (blocks, rest) = blobs.split_at(filled.layout.blocks() as usize);
    let blocks = blocks.iter().map(|block| block.hash).collect();
    let index = |&blob: &Blob| Index {
        blob,
        coding: FenceCoding::Gaps,
    };
    Table {
        index: rest.first().map(index),
        key_list: rest.get(1).copied(),
        ..Table::new(filled.layout, blocks, filled.entries)
    }
}

fn manifest_of(kind: Kind, options: &BuildOptions, table: Table) -> Result<Manifest> {
    let entries = table.entries;
    let contents = match kind {
        Kind::Records { record_size } => Contents::Records {
            count: entries,
            record_size,
        },
        Kind::Keyed { key_rule } => Contents::Keyed { entries, key_rule },
    };
    let built_with = BuiltWith {
        slot_size: options.slot_size,
        block_slots: options.block_slots,
        prepare: options.prepare.clone(),
    };
    Ok(Manifest::new(contents, built_with, vec![table])?)
}
