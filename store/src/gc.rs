//! Removing old snapshots, and what failed builds left.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    time::{Duration, SystemTime},
};

use cbpir_core::Hash;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::{
    Published, Store,
    error::{Error, Result},
    folder,
    lock::Lock,
    names::{Name, Role, SNAPSHOT_FOLDERS},
    objects::Listed,
    task::on_thread,
};

/// Servers finish their sessions on the snapshot before the newest.
const MIN_KEPT: usize = 2;

/// Which snapshots [`Store::gc`] keeps.
#[derive(Clone, Debug)]
pub struct GcOptions {
    /// So many of the newest snapshots that verify stay. It is at least two.
    pub keep: usize,
    /// A snapshot stays for this long after a sound one replaced it, while servers load that.
    pub grace: Duration,
    /// These stay however old they are.
    pub served: Vec<Hash>,
    /// Only report.
    pub dry_run: bool,
}

/// What [`Store::gc`] removed, or would remove.
#[derive(Clone, Debug, Serialize)]
pub struct Collected {
    /// The snapshots that stay, oldest first.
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
        let lock = self.take_alone().await?;
        let (kept, removed) = self.choose(options, lock.store_time(), progress).await?;
        let needed = self.needed_by(kept.iter().map(|kept| kept.published));
        let garbage = self.garbage(&removed, &needed.await?).await?;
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

    /// Divides the snapshots into those that stay and those that go.
    ///
    /// Servers cannot load a damaged snapshot, and go on serving an older one. So a damaged one
    /// neither counts towards `keep` nor starts the grace period of the one before it.
    async fn choose(
        &self,
        options: &GcOptions,
        now: SystemTime,
        progress: impl Fn(u64, u64),
    ) -> Result<(Vec<Kept>, Vec<Published>)> {
        let history = self.history().await?;
        let is_known = |served: &&Hash| history.iter().any(|(each, _)| each.snapshot == **served);
        if let Some(unknown) = options.served.iter().find(|served| !is_known(served)) {
            return Err(Error::Usage(format!(
                "a coordinator serves snapshot {unknown}, which is not in {}, so nothing was \
                 removed; check --url and --store",
                self.location
            )));
        }
        let is_recent = |time| now.duration_since(time).unwrap_or_default() < options.grace;
        let mut verdicts = HashMap::new();
        let (mut kept, mut removed) = (Vec::new(), Vec::new());
        // Both are about the snapshots that are newer than the one in turn.
        let (mut sound, mut is_in_grace) = (0, true);
        for &(published, time) in history.iter().rev() {
            let counts = sound < options.keep;
            // Verifying reads all of a snapshot, so it is done only where the verdict matters.
            let mut is_sound = false;
            if counts || (is_in_grace && !is_recent(time)) {
                if let Entry::Vacant(verdict) = verdicts.entry(published.snapshot) {
                    let verified = self.verify(published.snapshot, &progress).await?;
                    verdict.insert(verified.problems.is_empty());
                }
                is_sound = verdicts[&published.snapshot];
            }
            let reason = match counts {
                true if is_sound => Some(Reason::Newest),
                true => Some(Reason::Damaged),
                false if options.served.contains(&published.snapshot) => Some(Reason::Served),
                false => is_in_grace.then_some(Reason::Grace),
            };
            match reason {
                Some(reason) => kept.push(Kept { published, reason }),
                None => removed.push(published),
            }
            if is_sound {
                sound = verdicts.values().filter(|&&is_sound| is_sound).count();
                is_in_grace = is_recent(time);
            }
        }
        kept.reverse();
        removed.reverse();
        Ok((kept, removed))
    }

    /// Removes all that no published snapshot needs, but for the `spared`.
    pub(crate) async fn remove_unneeded_except(&self, mut spared: HashSet<Hash>) -> Result<()> {
        let lock = self.take_alone().await?;
        spared.extend(self.needed_by(self.published().await?).await?);
        let garbage = self.garbage(&[], &spared).await?;
        self.delete_in_order(garbage, &lock).await?;
        match self.folder() {
            Some(root) => folder::sweep(root, false).map(drop),
            None => Ok(()),
        }
    }

    /// The names of all blobs and snapshots, published or not.
    pub(crate) async fn stored_hashes(&self) -> Result<HashSet<Hash>> {
        let stored = self.garbage(&[], &HashSet::new()).await?;
        let hash = |object: &Listed| object.name.hash();
        Ok(stored.iter().flatten().filter_map(hash).collect())
    }

    async fn take_alone(&self) -> Result<Lock> {
        Lock::try_take(self, Role::Gc).await?.ok_or(Error::Busy(
            "a build or another gc is using the store, so nothing was removed; try again when it ends",
        ))
    }

    /// Fails if a manifest is damaged, since any blob might then be one of its snapshot's.
    async fn needed_by(
        &self,
        snapshots: impl IntoIterator<Item = Published>,
    ) -> Result<HashSet<Hash>> {
        let mut needed = HashSet::new();
        for Published { number, snapshot } in snapshots {
            let explain = |error: Error| match error.is_damage() {
                true => Error::NeedsUnknown(number),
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
    async fn garbage(&self, old: &[Published], needed: &HashSet<Hash>) -> Result<Vec<Vec<Listed>>> {
        let old: HashSet<_> = old.iter().map(|old| old.number).collect();
        let mut garbage = Vec::new();
        for folder in SNAPSHOT_FOLDERS {
            let mut objects = self.list(folder).await?;
            objects.retain(|object| match object.name {
                Name::Pointer(number) => old.contains(&number),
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
