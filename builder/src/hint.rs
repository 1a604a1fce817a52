//! Computes a snapshot's hint from its stored blocks.

use std::{io::Write, sync::Arc};

use cbpir_core::{
    Hash, HintPlan, HintSum, Layout,
    data::{Hint, Manifest},
};
use cbpir_store::{Draft, block_blobs};

use crate::{
    Job, Stage,
    error::{Error, Result},
    job::on_thread,
};

pub(super) fn plan(layout: &Layout) -> Result<HintPlan> {
    HintPlan::new(layout).map_err(|reason| Error::Usage(reason.to_string()))
}

/// Describes the snapshot's hint once its blob is durable. One that is already stored is not
/// computed again.
pub(super) async fn ensure(
    draft: &Draft,
    job: &Arc<Job>,
    snapshot: Hash,
    manifest: &Manifest,
) -> Result<Hint> {
    let store = draft.store();
    let (plan, total) = (plan(manifest.layout())?, Some(manifest.layout().bytes()));
    let mut stored = store.hints(snapshot).await.unwrap_or_default().into_iter();
    if let Some(hint) = stored.find(|hint| hint.scheme == plan.scheme().name())
        && store.check_present(hint.blob).await.is_ok()
    {
        return Ok(hint);
    }
    let mut state = (plan.start(snapshot), job.clone());
    let add = move |(sum, job): &mut (HintSum, Arc<Job>), piece: &[u8]| {
        // A build that is dropped stops between pieces, so there is no error to pass on.
        let _ = job.report(Stage::Hint, sum.add(piece), total);
    };
    for block in block_blobs(manifest) {
        state = store.scan(block, plan.piece_bytes(), state, add).await?;
    }
    let (sum, job) = state;
    let staged = on_thread(move || {
        let mut staged = job.stage()?;
        let written = staged.file.write_all(&sum.finish());
        written.map_err(|cause| job.stage_failed(cause))?;
        Ok(staged)
    });
    Ok(plan.describe(snapshot, draft.put_blob(staged.await?).await?))
}
