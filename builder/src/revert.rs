//! Undoing a change, and dropping a database. Each writes one pointer and nothing else.

use cbpir_core::DatabaseName;
use cbpir_store::{Draft, Error as StoreError, Pointer, Published, Store, Verifier};
use serde::Serialize;

use crate::{
    Progress, Stage,
    error::{Error, Result},
};

/// What a rollback did.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct RolledBack {
    /// The snapshot, under its new number.
    #[serde(flatten)]
    pub published: Published,
    /// The number that it had before.
    pub restored: u64,
}

/// Publishes again what `database` was before its last build, update or drop. The next rollback
/// then goes one further back.
pub async fn rollback(
    store: &Store,
    database: DatabaseName,
    progress: impl Fn(Progress),
) -> Result<RolledBack> {
    let mut draft = Draft::begin(store, || progress(Progress::WAITING)).await?;
    let history = store.history(database).await?;
    let last = history.last_number();
    let restored = match history.pointer(last).await {
        Ok(None) => return Err(Error::NoDatabase(database)),
        Ok(Some(Pointer::Snapshot(newest))) => newest.undo,
        Err(error) if !error.is_damage() => return Err(error.into()),
        Ok(Some(Pointer::Dropped)) | Err(_) => last.saturating_sub(1),
    };
    let refuse = |cause: String| Err(Error::Usage(format!("nothing was rolled back: {cause}")));
    let target = match history.pointer(restored).await? {
        Some(Pointer::Snapshot(target)) => target,
        None if restored > 0 => {
            return refuse(format!(
                "`cbpir gc` has removed snapshot {restored}; build its input again"
            ));
        }
        _ => return refuse(format!("{database} is as its first build made it")),
    };
    let stage = Stage::Verify;
    let report = |done, total| {
        let total = Some(total);
        progress(Progress { stage, done, total });
    };
    let verified = Verifier::new(store).verify(target.snapshot, report).await?;
    if let Some(problem) = verified.problems.into_iter().next() {
        return Err(Error::DamagedTarget(restored, problem));
    }
    let published = Published {
        undo: target.undo,
        ..history.next(target.snapshot)
    };
    // If another change has come meanwhile, to start again would undo that one instead.
    draft
        .publish(&history, Pointer::Snapshot(published))
        .await?;
    Ok(RolledBack {
        published,
        restored,
    })
}

/// Ends `database`. Its data stay in the store until `gc`, and a rollback brings it back till then.
pub async fn drop_database(
    store: &Store,
    database: DatabaseName,
    progress: impl Fn(Progress),
) -> Result<()> {
    let mut draft = Draft::begin(store, || progress(Progress::WAITING)).await?;
    loop {
        let history = store.history(database).await?;
        // One whose pointer is damaged can be dropped too.
        if let Ok(None) = history.newest().await {
            return Err(Error::NoDatabase(database));
        }
        match draft.publish(&history, Pointer::Dropped).await {
            Err(StoreError::Overtaken) => {}
            outcome => return Ok(outcome?),
        }
    }
}
