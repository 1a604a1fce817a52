//! Removing old snapshots, and what failed builds left.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use cbpir_core::{DatabaseName, Hash};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::time::sleep;

use crate::{
    History, Pointer, Published, Store, Verifier,
    error::{Error, Result},
    folder,
    lock::Lock,
    names::{Name, Role, SNAPSHOT_FOLDERS},
    objects::Listed,
    task::on_thread,
};

/// Servers finish their sessions on the snapshot before the newest.
const MIN_KEPT: usize = 2;

/// Updates may come all day, so `gc` looks for a gap between two: so many times, with this pause.
const TRIES: u32 = 40;
const PAUSE: Duration = Duration::from_millis(25);

/// Which snapshots [`Store::gc`] keeps.
#[derive(Clone, Debug)]
pub struct GcOptions {
    /// So many of each database's newest snapshots that verify stay. It is at least two.
    pub keep: usize,
    /// A snapshot stays for this long after a sound one replaced it, or its database was dropped.
    pub grace: Duration,
    /// These stay however old they are.
    pub served: Vec<(DatabaseName, Hash)>,
    /// Only report.
    pub dry_run: bool,
}

/// What [`Store::gc`] removed, or would remove.
#[derive(Clone, Debug, Serialize)]
pub struct Collected {
    /// The snapshots that stay, by database and then oldest first.
    pub kept: Vec<Kept>,
    /// The snapshots that go.
    pub removed: Vec<Published>,
    /// The space that is freed.
    pub freed_bytes: u64,
}

/// A snapshot that stays.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Kept {
    /// Which one.
    #[serde(flatten)]
    pub published: Published,
    /// Why.
    pub reason: Reason,
}

/// Why a snapshot stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// It is among the newest that verify.
    Newest,
    /// It does not verify, but is newer than one that counts. A build of its input mends it.
    Damaged,
    /// It was replaced within the grace period.
    Grace,
    /// A coordinator serves it.
    Served,
    /// A rollback would return to it.
    Rollback,
}

/// What becomes of the pointers of all databases.
#[derive(Default)]
struct Choice {
    kept: Vec<Kept>,
    removed: Vec<Published>,
    /// The pointers that go. Damaged ones are among them, and those of earlier drops.
    old: HashSet<(DatabaseName, u64)>,
}

/// Divides the snapshots into those that stay and those that go.
struct Chooser<'a, P> {
    options: &'a GcOptions,
    now: SystemTime,
    verifier: Verifier<'a>,
    progress: P,
    choice: Choice,
}

impl<P: Fn(u64, u64)> Chooser<'_, P> {
    /// Servers cannot load a damaged snapshot, and go on serving an older one. So a damaged one
    /// neither counts towards `keep` nor starts the grace period of the one before it.
    async fn choose_in(&mut self, history: &History) -> Result<()> {
        let (options, database) = (self.options, history.database());
        // These are about the pointers that are newer than the one in turn.
        let (mut sound, mut is_dropped, mut is_in_grace) = (HashSet::new(), false, true);
        let (mut undo, mut is_sealed) = (None, false);
        for number in history.numbers() {
            let age = history
                .time_of(number)
                .map(|time| self.now.duration_since(time).unwrap_or_default());
            let is_recent = age.is_some_and(|age| age < options.grace);
            let counts = !is_dropped && sound.len() < options.keep;
            let published = match history.pointer(number).await {
                Ok(Some(Pointer::Snapshot(published))) => published,
                Ok(Some(Pointer::Dropped)) => {
                    // The newest pointer stays for good, so that numbers never start again.
                    if !is_in_grace && !counts {
                        self.choice.old.insert((database, number));
                    }
                    (is_dropped, is_in_grace) = (true, is_in_grace && is_recent);
                    continue;
                }
                Err(error) if !error.is_damage() => return Err(error),
                Err(_) if counts || is_in_grace => {
                    return Err(Error::NeedsUnknown(database, number));
                }
                Ok(None) | Err(_) => {
                    self.choice.old.insert((database, number));
                    continue;
                }
            };
            if number == history.last_number() {
                undo = Some(published.undo);
            }
            // Nothing ever goes back from sealed to plain, and the plain data must not linger.
            let may_return = published.is_sealed || !is_sealed;
            let counts = counts && may_return;
            // Verifying reads all of a snapshot, so it is done only where the verdict matters.
            let matters = counts || (is_in_grace && !is_recent);
            let is_sound = matters && self.is_sound(published.snapshot).await?;
            let is_served = options.served.contains(&(database, published.snapshot));
            let reason = match counts {
                true if is_sound => Some(Reason::Newest),
                true => Some(Reason::Damaged),
                false if is_served => Some(Reason::Served),
                false if is_in_grace => Some(Reason::Grace),
                false => (may_return && undo == Some(number)).then_some(Reason::Rollback),
            };
            match reason {
                Some(reason) => self.choice.kept.push(Kept { published, reason }),
                None => {
                    self.choice.removed.push(published);
                    self.choice.old.insert((database, number));
                }
            }
            if is_sound {
                sound.insert(published.snapshot);
                is_in_grace &= is_recent;
                is_sealed |= published.is_sealed;
            }
        }
        Ok(())
    }

    async fn is_sound(&mut self, snapshot: Hash) -> Result<bool> {
        let verified = self.verifier.verify(snapshot, &self.progress).await?;
        Ok(verified.problems.is_empty())
    }
}

impl Store {
    /// Removes all that the kept snapshots do not need. While a build is running it fails with
    /// [`Error::Busy`] and removes nothing. `progress` follows each snapshot that is verified.
    pub async fn gc(&self, options: &GcOptions, progress: impl Fn(u64, u64)) -> Result<Collected> {
        if options.keep < MIN_KEPT {
            return Err(Error::Usage(format!(
                "keep at least {MIN_KEPT} snapshots: servers use the previous one until the newest is loaded"
            )));
        }
        let lock = self.take_alone(TRIES).await?;
        let Choice { kept, removed, old } =
            self.choose(options, lock.store_time(), progress).await?;
        let needed = self.needed_by(kept.iter().map(|kept| kept.published));
        let garbage = self.garbage(&old, &needed.await?).await?;
        let mut freed_bytes = garbage.iter().flatten().map(|object| object.bytes).sum();
        let dry_run = options.dry_run;
        if !dry_run {
            self.delete_in_order(garbage, &lock).await?;
        }
        if let Some(root) = self.folder() {
            let root = root.to_owned();
            freed_bytes += on_thread(move || folder::sweep(&root, dry_run)).await?;
        }
        Ok(Collected {
            kept,
            removed,
            freed_bytes,
        })
    }

    async fn choose(
        &self,
        options: &GcOptions,
        now: SystemTime,
        progress: impl Fn(u64, u64),
    ) -> Result<Choice> {
        let mut chooser = Chooser {
            options,
            now,
            verifier: Verifier::new(self),
            progress,
            choice: Choice::default(),
        };
        for history in self.histories().await?.iter().rev() {
            chooser.choose_in(history).await?;
        }
        let mut choice = chooser.choice;
        let is_kept = |served: &&(DatabaseName, Hash)| {
            let mut kept = choice.kept.iter().map(|kept| kept.published);
            kept.any(|kept| (kept.database, kept.snapshot) == **served)
        };
        if let Some((_, unknown)) = options.served.iter().find(|served| !is_kept(served)) {
            return Err(Error::Usage(format!(
                "a coordinator serves snapshot {unknown}, which is not in {}, so nothing was \
                 removed; check --url and --store",
                self.location
            )));
        }
        choice.kept.reverse();
        choice.removed.reverse();
        Ok(choice)
    }

    /// Removes all that no published snapshot needs, but for the `spared`.
    pub(crate) async fn remove_unneeded_except(&self, mut spared: HashSet<Hash>) -> Result<()> {
        let lock = self.take_alone(1).await?;
        if self.stored_hashes().await?.is_subset(&spared) {
            return self.sweep();
        }
        for history in self.histories().await? {
            spared.extend(self.needed_by(history.published().await?).await?);
        }
        let garbage = self.garbage(&HashSet::new(), &spared).await?;
        self.delete_in_order(garbage, &lock).await?;
        self.sweep()
    }

    fn sweep(&self) -> Result<()> {
        match self.folder() {
            Some(root) => folder::sweep(root, false).map(drop),
            None => Ok(()),
        }
    }

    /// The names of all blobs and snapshots, published or not.
    pub(crate) async fn stored_hashes(&self) -> Result<HashSet<Hash>> {
        let stored = self.garbage(&HashSet::new(), &HashSet::new()).await?;
        let hash = |object: &Listed| object.name.hash();
        Ok(stored.iter().flatten().filter_map(hash).collect())
    }

    async fn take_alone(&self, tries: u32) -> Result<Lock> {
        for tried in 1..=tries {
            match Lock::try_take(self, Role::Gc).await? {
                Some(lock) => return Ok(lock),
                None if tried < tries => sleep(PAUSE).await,
                None => {}
            }
        }
        Err(Error::Busy(
            "a build or another gc is using the store, so nothing was removed; try again when it ends",
        ))
    }

    /// Fails if a manifest is damaged, since any blob might then be one of its snapshot's.
    async fn needed_by(
        &self,
        snapshots: impl IntoIterator<Item = Published>,
    ) -> Result<HashSet<Hash>> {
        let mut needed = HashSet::new();
        for Published {
            database,
            number,
            snapshot,
            ..
        } in snapshots
        {
            let explain = |error: Error| match error.is_damage() {
                true => Error::NeedsUnknown(database, number),
                false => error,
            };
            let blobs = self
                .snapshot(snapshot)
                .await
                .map_err(explain)?
                .manifest
                .blobs();
            needed.extend(blobs.iter().map(|blob| blob.hash).chain([snapshot]));
        }
        Ok(needed)
    }

    /// The pointers of `old` and the objects that are not `needed`, a folder at a time.
    async fn garbage(
        &self,
        old: &HashSet<(DatabaseName, u64)>,
        needed: &HashSet<Hash>,
    ) -> Result<Vec<Vec<Listed>>> {
        let mut garbage = Vec::new();
        for folder in SNAPSHOT_FOLDERS {
            let mut objects = self.list(folder).await?;
            objects.retain(|object| match object.name {
                Name::Pointer(database, number) => old.contains(&(database, number)),
                name => name.hash().is_some_and(|hash| !needed.contains(&hash)),
            });
            garbage.push(objects);
        }
        Ok(garbage)
    }

    async fn delete_in_order(&self, garbage: Vec<Vec<Listed>>, lock: &Lock) -> Result<()> {
        for objects in garbage {
            let delete = |object: Listed| async move {
                lock.check()?;
                self.delete(&object.name.path()).await
            };
            let objects = stream::iter(objects).map(Ok);
            objects.try_for_each_concurrent(8, delete).await?;
        }
        Ok(())
    }
}
