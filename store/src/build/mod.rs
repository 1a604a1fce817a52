//! Turns an input into a published snapshot.
//!
//! One thread packs slots into temporary files, a block to a file, while earlier blocks are hashed
//! and stored. Keyed entries are sorted on disk first. Memory does not grow with the input.

mod additions;
mod cost;
mod first;
mod hint;
mod job;
mod keyed;
mod merge;
mod notes;
mod options;
mod records;
mod slots;
mod sort;
mod spill;

use std::{sync::Arc, time::Duration};

use cbpir_core::{
    Hash, Layout,
    data::{Blob, Contents, Hint, KeyRule, Manifest},
};
use futures_util::{StreamExt, TryStreamExt, future::try_join, stream};
use serde::Serialize;
use tokio::sync::mpsc;

use self::{additions::Additions, first::NewFolder, job::JobGuard};
pub use self::{
    cost::LookupCost,
    options::{BuildOptions, Duplicates},
};
pub(crate) use self::{
    job::Job,
    sort::{Entry, Sorter},
};
use crate::{
    Input, Progress, Stage, Store, StoreSettings,
    error::Result,
    lock::{Lock, Role},
    publish::Staged,
    task::{on_task, on_thread},
};

/// The blobs that are hashed and stored at one time.
const STORING: usize = 3;

/// What a build did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
    /// The hint, if one was asked for.
    pub hint: Option<Hint>,
    /// The rows or files that [`BuildOptions::skip_bad_rows`] left out.
    pub skipped: u64,
    /// What the user should know: guesses that were made, and what was left out.
    pub notes: Vec<String>,
}

/// What the packing thread sent: the blocks, then any index, then any key list.
struct Packed {
    layout: Layout,
    entries: u64,
    data_bytes: u64,
    kind: Kind,
}

enum Kind {
    Records { record_size: u64 },
    Keyed { key_rule: KeyRule },
}

/// Packs `input` into `store` and publishes it, unless it equals the newest snapshot.
///
/// If this fails or is dropped, nothing is published and no temporary file remains. In a folder
/// the blocks that it stored go too, unless another build is running. Any that stay, as in S3,
/// serve the next attempt or go at the next [`Store::gc`].
///
/// The exception is the last step, which writes the pointer. Once that has begun nothing is
/// removed, and the snapshot may be published all the same.
pub async fn build(
    store: &Store,
    input: Input,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Summary> {
    let mut added = Additions::from_now(store).await?;
    let keep = || added.iter_mut().for_each(Additions::keep);
    let outcome = build_and_publish(store, input, options, progress, keep).await;
    if let Some(added) = added {
        added.remove().await;
    }
    outcome
}

/// Does a [`build()`] in the store at `location`, which it makes if there is none.
///
/// If this fails or is dropped before its last step, a local folder that was empty or missing is
/// so again, unless another build uses it.
pub async fn build_at(
    location: &str,
    settings: &StoreSettings,
    input: Input,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
) -> Result<Summary> {
    let new = NewFolder::at(location);
    let store = Store::create(location, settings).await?;
    match new {
        Some(mut new) => build_and_publish(&store, input, options, progress, || new.keep()).await,
        None => build(&store, input, options, progress).await,
    }
}

/// Nothing may be removed after `before_publishing`: publishing goes on if the build is dropped.
pub(crate) async fn build_and_publish(
    store: &Store,
    input: Input,
    options: &BuildOptions,
    progress: impl Fn(Progress) + Send + Sync + 'static,
    before_publishing: impl FnOnce(),
) -> Result<Summary> {
    let lock = loop {
        match Lock::try_take(store, Role::Build).await? {
            Some(lock) => break Arc::new(lock),
            None => progress(Progress {
                stage: Stage::Wait,
                done: 0,
                total: None,
            }),
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    };
    store.check_in_place().await?;
    let JobGuard(job) = &JobGuard::start(store, options, Box::new(progress))?;
    let (packed, blobs) = pack_and_store(store, input, job.clone()).await?;
    let manifest = manifest_of(&packed, &blobs)?;
    let snapshot = store.put_manifest(&manifest).await?;
    let hint = match options.hint {
        true => Some(hint::ensure(store, job, snapshot, &manifest).await?),
        false => None,
    };
    lock.check()?;
    before_publishing();
    let publishing = publish(store.clone(), snapshot, hint.clone(), lock.clone());
    let (number, published) = on_task(publishing).await?;
    Ok(Summary {
        snapshot,
        number,
        published,
        layout: packed.layout,
        entries: packed.entries,
        padding_bytes: packed.layout.bytes() - packed.data_bytes,
        index_bytes: blobs
            .get(manifest.blocks().len())
            .map_or(0, |index| index.bytes),
        hint,
        skipped: job.skipped(),
        notes: job.notes.take(),
    })
}

/// Holds the lock to the end, since a write cannot be taken back and `gc` must see the pointer.
async fn publish(
    store: Store,
    snapshot: Hash,
    hint: Option<Hint>,
    _lock: Arc<Lock>,
) -> Result<(u64, bool)> {
    if let Some(hint) = &hint {
        store.put_hint(snapshot, hint).await?;
    }
    store.publish(snapshot).await
}

async fn pack_and_store(store: &Store, input: Input, job: Arc<Job>) -> Result<(Packed, Vec<Blob>)> {
    let (out, mut staged) = mpsc::channel::<Staged>(1);
    let packing = on_thread(move || match input {
        Input::Random {
            count,
            record_size,
            seed,
        } => records::random(&job, &out, count, record_size, seed),
        Input::Records {
            source,
            record_size,
        } => records::read(&job, &out, &source, record_size),
        Input::Folder(root) => keyed::folder(&job, &out, &root),
        Input::Table(table) => keyed::table(&job, &out, &table),
    });
    let storing = stream::poll_fn(move |context| staged.poll_recv(context))
        .map(|staged| store.put_blob(staged))
        .buffered(STORING)
        .try_collect();
    try_join(packing, storing).await
}

fn manifest_of(packed: &Packed, blobs: &[Blob]) -> Result<Manifest> {
    let (blocks, rest) = blobs.split_at(packed.layout.blocks() as usize);
    let contents = match packed.kind {
        Kind::Records { record_size } => Contents::records(packed.entries, record_size),
        Kind::Keyed { key_rule } => {
            Contents::keyed(packed.entries, rest[0], key_rule, rest.get(1).copied())
        }
    };
    let blocks = blocks.iter().map(|block| block.hash).collect();
    Ok(Manifest::new(packed.layout, blocks, contents)?)
}
