//! Computes SimplePIR's hint from the stored blocks.

use std::{io::Write, sync::Arc};

use bytesize::ByteSize;
use cbpir_core::{
    Hash, Layout, Shape,
    data::{Hint, Manifest},
    lattice::simplepir::{HintBuilder, best_shape, hint_bytes},
};

use super::{Job, Stage};
use crate::{
    Store,
    error::{Error, Result},
    store::block_blobs,
    task::on_thread,
};

const SCHEME: &str = "simplepir";
/// A hint of this size is allowed however small the database is.
const ALWAYS_ALLOWED: u64 = 256 << 20;
/// The hint's kernel is at full speed on multiples of this many columns.
const COLUMNS_AT_ONCE: u64 = 128;

/// The shape and the size of the hint that [`BuildOptions::hint`](super::BuildOptions::hint) gives
/// to `layout`, or the reason why it is refused.
pub fn plan_hint(layout: &Layout) -> Result<(Shape, u64)> {
    let shape = best_shape(layout).ok_or_else(|| {
        Error::Usage("no hint is possible with so many columns; use larger blocks or slots".into())
    })?;
    let bytes = hint_bytes(shape.group * layout.slot_size());
    if bytes > layout.bytes().max(ALWAYS_ALLOWED) {
        return Err(Error::Usage(format!(
            "a hint for slots of {} would take {}, more than both the database ({}) and {}; \
             xpir needs no hint",
            ByteSize(layout.slot_size()),
            ByteSize(bytes),
            ByteSize(layout.bytes()),
            ByteSize(ALWAYS_ALLOWED),
        )));
    }
    Ok((shape, bytes))
}

/// Returns the snapshot's hint once it is durable. One that is already stored is not computed again.
pub(super) async fn ensure(
    store: &Store,
    job: &Arc<Job>,
    snapshot: Hash,
    manifest: &Manifest,
) -> Result<Hint> {
    let mut stored = store.hints(snapshot).await.unwrap_or_default().into_iter();
    if let Some(hint) = stored.find(|hint| hint.scheme == SCHEME)
        && store.check_present(hint.blob).await.is_ok()
    {
        return Ok(hint);
    }
    let layout = manifest.layout();
    let (shape, _) = plan_hint(layout)?;
    let (column_bytes, total) = (shape.group * layout.slot_size(), Some(layout.bytes()));
    // The matrix is public. Deriving its seed makes racing builds, and mirrors, agree on one hint.
    let seed = blake3::derive_key("cbpir simplepir hint seed v1", snapshot.as_bytes());
    let mut state = (HintBuilder::new(seed, column_bytes), 0, job.clone());
    let add = move |(builder, done, job): &mut (HintBuilder, u64, Arc<Job>), columns: &[u8]| {
        builder.add(*done / column_bytes, columns);
        *done += columns.len() as u64;
        // A build that is dropped stops between pieces, so there is no error to pass on.
        let _ = job.report(Stage::Hint, *done, total);
    };
    for block in block_blobs(manifest) {
        state = store
            .scan(block, column_bytes * COLUMNS_AT_ONCE, state, add)
            .await?;
    }
    let (builder, _, job) = state;
    let staged = on_thread(move || {
        let mut staged = job.stage()?;
        let written = staged.file.write_all(&builder.finish());
        written
            .map(|()| staged)
            .map_err(|cause| job.stage_failed(cause))
    });
    let blob = store.put_blob(staged.await?).await?;
    let hint = Hint {
        scheme: SCHEME.into(),
        shape,
        seed,
        blob,
    };
    store.put_hint(snapshot, &hint).await?;
    Ok(hint)
}
