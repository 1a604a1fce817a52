//! Undoing a change, and dropping a database. Each writes one pointer and nothing else.

use cbpir_core::DatabaseName;
use cbpir_store::{Draft, Error as StoreError, History, Pointer, Published, Store, Verifier};
use serde::Serialize;

use crate::{
    Progress, Signing, Stage,
    error::{Error, Result},
    protection::Protection,
    signer::{self, Signer},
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
    let mut signer = Signer::open(&mut draft, signing, database, &progress).await?;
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
    let last = history.last_number();
    let newest = match &signer {
        Some(signer) if last > 0 && !signer.has_parent() => {
            Ok(Some(last_signed(signer, last, to)?))
        }
        _ => history.newest().await,
    };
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
        None if to.is_none() && restored == 0 && signer.is_some() => {
            return refuse(format!(
                "the key's record has nothing before snapshot {last}"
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
    let target = check_keys(store, &history, target, signer.as_ref()).await?;
    if let Some(problem) = damage_in(target).await? {
        return Err(Error::DamagedTarget(restored, problem));
    }
    let mut published = history.next(target.snapshot, target.is_sealed);
    if to.is_none() {
        published.undo = target.undo;
    }
    // If another change has come meanwhile, to start again would undo that one instead.
    let published = signer::publish(&mut draft, &history, published, signer.as_mut()).await?;
    Ok(RolledBack {
        published,
        restored,
    })
}

/// What a signed rollback starts from, in a store whose newest pointer has the number `last`. If the
/// store had a say, it could have the very snapshot signed again that the user means to undo.
fn last_signed(signer: &Signer, last: u64, to: Option<u64>) -> Result<Published> {
    // The unfinished command may have been this same rollback, which must not go two steps.
    if let (None, Some(finished)) = (to, signer.finished()) {
        return refuse(format!("{finished}; run this again to go back from there"));
    }
    let is_known = to.is_some() || !signer.is_pending();
    match signer.last().filter(|_| is_known) {
        Some(own) if own.number == last || (own.number < last && to.is_some()) => Ok(own),
        Some(Published { number, .. }) if number < last => refuse(format!(
            "this key last signed snapshot {number}, and the store has a drop or something else after \
             it; to return to that snapshot, pass --to {number}"
        )),
        _ => refuse(format!("{}. {VOUCH}", signer.mismatch())),
    }
}

/// Fails if going back to `target` would lose a seal or a signature, or would sign what the store alone
/// vouches for. Returns it as its manifest and the key's record have it.
async fn check_keys(
    store: &Store,
    history: &History,
    target: Published,
    signer: Option<&Signer>,
) -> Result<Published> {
    let number = target.number;
    let then = match store.snapshot(target.snapshot).await {
        Err(error) if error.is_damage() => {
            return Err(Error::DamagedTarget(number, error.to_string()));
        }
        stored => Protection::from(&stored?.manifest),
    };
    let now = Protection::of_database(store, history, signer).await?;
    let accepted = match signer {
        _ if now.is_sealed && !then.is_sealed => {
            return refuse(format!(
                "{}, snapshot {number} is not sealed, and only a build can unseal",
                now.claim("sealed")
            ));
        }
        None if now.is_signed => return refuse(format!("{}; pass --sign", now.claim("signed"))),
        None if then.is_signed => {
            return refuse(format!("snapshot {number} is signed; pass --sign"));
        }
        None => Some(target),
        Some(_) if !then.is_signed => return refuse(format!("snapshot {number} is not signed")),
        Some(signer) => signer.accept_target(target),
    };
    match accepted {
        Some(target) => Ok(Published {
            is_sealed: then.is_sealed,
            ..target
        }),
        None => refuse(format!(
            "the store's snapshot {number} is not known as one that this key signed under that number, \
             so it may be forged. {VOUCH}"
        )),
    }
}

const VOUCH: &str =
    "If you know from elsewhere the name of the snapshot to return to, pass that as --parent";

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
