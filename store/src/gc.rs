//! Removing old snapshots, and what failed builds left.

use std::{collections::HashSet, fs, path::Path};

use cbpir_core::{Hash, RandomId};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use serde::Serialize;
use walkdir::WalkDir;

use crate::{
    Published, Store,
    blobs::all_blobs,
    error::{Context, Error, Result},
    lock::{Lock, Role},
    objects::{BLOBS, HINTS, MANIFESTS, POINTERS, STAGING, intended_name, pointer_path},
    store::Place,
    task::on_thread,
};

/// Servers finish their sessions on the snapshot before the newest.
const MIN_KEPT: usize = 2;

/// What [`Store::gc`] removed, or would remove.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Collected {
    /// The snapshots that stay.
    pub kept: Vec<Published>,
    /// The snapshots that go.
    pub removed: Vec<Published>,
    /// The space that is freed.
    pub freed_bytes: u64,
}

impl Store {
    /// Removes all that the newest `keep` snapshots, at least two, do not need. While a build is
    /// running it fails with [`Error::Busy`] and removes nothing. A `dry_run` only reports.
    pub async fn gc(&self, keep: usize, dry_run: bool) -> Result<Collected> {
        if keep < MIN_KEPT {
            return Err(Error::Usage(format!(
                "keep at least {MIN_KEPT} snapshots: servers use the previous one until the newest is loaded"
            )));
        }
        let lock = self.take_alone().await?;
        let mut removed = self.published().await?;
        let kept = removed.split_off(removed.len().saturating_sub(keep));
        let needed = self.needed_by(&kept).await?;
        let garbage = self.garbage(&removed, &needed).await?;
        let mut freed_bytes = garbage.iter().flatten().map(|meta| meta.size).sum();
        if !dry_run {
            self.delete_in_order(garbage, &lock).await?;
        }
        if let Place::Folder(root) = &*self.place {
            let root = root.clone();
            freed_bytes += on_thread(move || sweep(&root, dry_run)).await?;
        }
        Ok(Collected {
            kept,
            removed,
            freed_bytes,
        })
    }

    /// Removes all that no published snapshot needs, but for the `spared`.
    pub(crate) async fn remove_unneeded_except(&self, mut spared: HashSet<Hash>) -> Result<()> {
        let lock = self.take_alone().await?;
        spared.extend(self.needed_by(&self.published().await?).await?);
        let garbage = self.garbage(&[], &spared).await?;
        self.delete_in_order(garbage, &lock).await
    }

    /// The names of all blobs and snapshots, published or not.
    pub(crate) async fn stored_hashes(&self) -> Result<HashSet<Hash>> {
        let stored = self.garbage(&[], &HashSet::new()).await?;
        Ok(stored.iter().flatten().filter_map(hash_in).collect())
    }

    async fn take_alone(&self) -> Result<Lock> {
        Lock::try_take(self, Role::Gc).await?.ok_or(Error::Busy(
            "a build or another gc is using the store, so nothing was removed; try again when it ends",
        ))
    }

    async fn needed_by(&self, snapshots: &[Published]) -> Result<HashSet<Hash>> {
        let mut needed = HashSet::new();
        for &Published { snapshot, .. } in snapshots {
            let (manifest, _) = self.manifest(snapshot).await?;
            let blobs = all_blobs(&manifest, &self.hints(snapshot).await?);
            needed.extend(blobs.iter().map(|blob| blob.hash).chain([snapshot]));
        }
        Ok(needed)
    }

    /// The pointers of `old` and the objects that are not `needed`, a folder at a time. Whatever
    /// names an object comes before that object, so an interrupted removal breaks nothing.
    async fn garbage(
        &self,
        old: &[Published],
        needed: &HashSet<Hash>,
    ) -> Result<Vec<Vec<ObjectMeta>>> {
        let old: HashSet<_> = old.iter().map(|old| pointer_path(old.number)).collect();
        let mut garbage = Vec::new();
        for folder in [POINTERS, HINTS, MANIFESTS, BLOBS] {
            let mut objects = self.list(folder).await?;
            objects.retain(|meta| {
                hash_in(meta).is_some_and(|hash| !needed.contains(&hash))
                    || old.contains(&meta.location)
            });
            garbage.push(objects);
        }
        Ok(garbage)
    }

    async fn delete_in_order(&self, garbage: Vec<Vec<ObjectMeta>>, lock: &Lock) -> Result<()> {
        for objects in garbage {
            let delete = |meta: ObjectMeta| async move {
                lock.check()?;
                self.delete(&meta.location).await
            };
            let objects = stream::iter(objects).map(Ok);
            objects.try_for_each_concurrent(8, delete).await?;
        }
        Ok(())
    }
}

/// The blob or snapshot that an object is, or belongs to.
fn hash_in(meta: &ObjectMeta) -> Option<Hash> {
    meta.location.parts().nth(1)?.as_ref().parse().ok()
}

/// Removes the unfinished files of killed builds, which listings do not show, and empty folders.
fn sweep(root: &Path, dry_run: bool) -> Result<u64> {
    let mut freed = 0;
    for folder in [STAGING, POINTERS, HINTS, MANIFESTS] {
        let top = root.join(folder);
        for entry in WalkDir::new(&top)
            .min_depth(1)
            .contents_first(true)
            .into_iter()
            .flatten()
        {
            let path = entry.path();
            let name = path.strip_prefix(&top).unwrap_or(path).to_string_lossy();
            let unfinished = match folder {
                STAGING => name
                    .split('/')
                    .next()
                    .is_some_and(|id| id.parse::<RandomId>().is_ok()),
                _ => intended_name(&name).is_some(),
            };
            if entry.file_type().is_dir() && !dry_run {
                // This fails on a folder that still holds something, as it should.
                let _ = fs::remove_dir(path);
            } else if unfinished && entry.file_type().is_file() {
                freed += entry.metadata().map_or(0, |meta| meta.len());
                if !dry_run {
                    fs::remove_file(path).context("delete", path)?;
                }
            }
        }
    }
    Ok(freed)
}
