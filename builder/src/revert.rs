//! Undoing a change, and dropping a database. Each writes one pointer and nothing else.

use cbpir_core::DatabaseName;
use cbpir_store::{Draft, Error as StoreError, History, Pointer, Published, Store, Verifier};
use serde::Serialize;

use crate::{
    Progress, Signing, Stage,
    error::{Error, Result},
    signer::{self, Line, Signer, without_last},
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
/// then goes one further back. With `to`, it publishes the snapshot of that number, as a change like any other.
pub async fn rollback(
    store: &Store,
    database: DatabaseName,
    to: Option<u64>,
    signing: Option<&Signing>,
    progress: impl Fn(Progress),
) -> Result<RolledBack> {
    let mut draft = Draft::begin(store, || progress(Progress::WAITING)).await?;
    let mut signer = Signer::open(signing, database, &progress).await?;
    let history = store.history(database).await?;
    let (mut verifier, stage) = (Verifier::new(store), Stage::Verify);
    let mut damage_in = async |published: Published| {
        let report = |done, total| {
            let total = Some(total);
            progress(Progress { stage, done, total });
        };
        let verified = verifier.verify(published.snapshot, report).await?;
        Result::<_>::Ok(verified.problems.into_iter().next())
    };
    let (last, newest) = (history.last_number(), history.newest().await);
    let restored = match (to, newest) {
        _ if last == 0 => return Err(Error::NoDatabase(database)),
        (_, Err(error)) if !error.is_damage() => return Err(error.into()),
        (Some(number), _) => number,
        // To pass over a compaction would undo the sound update before it too.
        (None, Ok(Some(newest)))
            if newest.undo + 1 != last && damage_in(newest).await?.is_some() =>
        {
            return refuse(format!(
                "snapshot {last} is damaged, and was no change of its own; {CHOOSE}"
            ));
        }
        (None, Ok(Some(newest))) => newest.undo,
        (None, _) => last - 1,
    };
    let target = match history.pointer(restored).await? {
        Some(Pointer::Snapshot(target)) => target,
        Some(Pointer::Dropped) => {
            return refuse(format!(
                "at number {restored}, {database} was dropped; {CHOOSE}"
            ));
        }
        None if to.is_none() && restored == 0 => {
            return refuse(format!("{database} is as its first build made it"));
        }
        None => {
            return refuse(format!(
                "there is no snapshot {restored}, or `cbpir gc` has removed it"
            ));
        }
    };
    let before = check_keys(&history, target, to.is_none(), signer.as_ref()).await?;
    if let Some(problem) = damage_in(target).await? {
        return Err(Error::DamagedTarget(restored, problem));
    }
    let mut published = history.next(target.snapshot, target.is_sealed);
    if to.is_none() {
        published.undo = target.undo;
    }
    // If another change has come meanwhile, to start again would undo that one instead.
    let published =
        signer::publish(&mut draft, &history, published, signer.as_mut(), &before).await?;
    Ok(RolledBack {
        published,
        restored,
    })
}

/// Fails if going back to `target` would lose a seal or a signature, or would sign what the store alone
/// vouches for. Returns what a further rollback would go back along.
async fn check_keys(
    history: &History,
    target: Published,
    is_undo: bool,
    signer: Option<&Signer>,
) -> Result<Line> {
    let mut newest = target;
    for number in history.numbers() {
        match history.pointer(number).await {
            Ok(Some(Pointer::Snapshot(published))) => {
                newest = published;
                break;
            }
            Err(error) if !error.is_damage() => return Err(error.into()),
            _ => {}
        }
    }
    let number = target.number;
    let (is_signed, was_signed) = (newest.signature.is_some(), target.signature.is_some());
    let signer = match signer {
        _ if newest.is_sealed && !target.is_sealed => {
            return refuse(format!(
                "snapshot {number} is not sealed, and only a build can unseal"
            ));
        }
        None if is_signed || was_signed => return refuse("it takes the key; pass --sign".into()),
        None => return Ok(Line::new()),
        Some(_) if !was_signed => return refuse(format!("snapshot {number} is not signed")),
        Some(signer) => signer,
    };
    let line = signer.line_to(newest.snapshot).unwrap_or_default();
    // The store says where a rollback leads, so the record must say the same.
    let to_target = match without_last(&line) {
        _ if !is_undo => signer.line_through(target.snapshot),
        earlier if earlier.last() == Some(&target.snapshot) => Some(earlier.into()),
        _ => signer.line_to(target.snapshot),
    };
    match to_target {
        Some(to_target) if is_undo => Ok(without_last(&to_target).into()),
        Some(_) => Ok(line),
        None => refuse(format!(
            "the key's record does not lead back to snapshot {number}, so the store may have been \
             forged. If you know its name from elsewhere, pass that as --parent"
        )),
    }
}

const CHOOSE: &str =
    "pass --to with the number of a snapshot that `cbpir verify --all` finds sound";

fn refuse<T>(cause: String) -> Result<T> {
    Err(Error::Usage(format!("nothing was rolled back: {cause}")))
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
