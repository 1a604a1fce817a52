//! Removes what a draft added to a local store, if it does not come to publishing.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::ErrorKind,
    path::{Path, PathBuf},
};

use cbpir_core::Hash;

use crate::{
    Store,
    error::Result,
    folder,
    names::{IDENTITY, LOCK, NAMES, POINTERS, SNAPSHOT_FOLDERS, STAGING},
    task::finish_in_drop,
};

/// Whatever appears in a store from some moment on. Dropping this removes it, unless a published
/// snapshot needs it or another build is at work.
pub(crate) struct Additions {
    store: Store,
    before: HashSet<Hash>,
    pub(crate) is_kept: bool,
}

impl Additions {
    /// Nothing for S3.
    pub(crate) async fn from_now(store: &Store) -> Result<Option<Self>> {
        if store.folder().is_none() {
            return Ok(None);
        }
        Ok(Some(Self {
            store: store.clone(),
            before: store.stored_hashes().await?,
            is_kept: false,
        }))
    }

    /// Does what dropping does, and waits for all of it.
    pub(crate) async fn remove(mut self) {
        if !self.is_kept {
            let _ = self.store.remove_unneeded_except(self.before.clone()).await;
        }
        self.is_kept = true;
    }
}

impl Drop for Additions {
    fn drop(&mut self) {
        if !self.is_kept {
            let (store, before) = (self.store.clone(), std::mem::take(&mut self.before));
            finish_in_drop(async move { store.remove_unneeded_except(before).await });
        }
    }
}

/// A local folder that was empty or missing. Dropping this makes it so again, unless something is
/// published there or another build is at work.
pub(crate) struct NewFolder {
    root: PathBuf,
    /// The root and those of its parents that were missing, innermost first.
    missing: Vec<PathBuf>,
    pub(crate) is_kept: bool,
}

impl NewFolder {
    /// Makes the folder. Nothing for S3, or for a folder that has something in it.
    pub(crate) fn at(location: &str) -> Option<Self> {
        if location.is_empty() || location.contains("://") {
            return None;
        }
        let root = Path::new(location);
        let is_missing = |path: &&Path| {
            path.symlink_metadata()
                .is_err_and(|cause| cause.kind() == ErrorKind::NotFound)
        };
        let mut missing: Vec<_> = root.ancestors().take_while(is_missing).collect();
        // What comes after a missing folder and `..` only seems to be missing.
        if let Some(climb) = missing.iter().rposition(|path| path.ends_with("..")) {
            missing.drain(..=climb);
        }
        fs::create_dir_all(root).ok()?;
        folder::is_vacant(root).ok()?.then(|| Self {
            root: root.into(),
            missing: missing.into_iter().map(PathBuf::from).collect(),
            is_kept: false,
        })
    }

    pub(crate) fn was_missing(&self) -> bool {
        self.missing.contains(&self.root)
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        let root = &self.root;
        let lock = File::options()
            .append(true)
            .create(true)
            .open(root.join(LOCK));
        let is_shared = lock.as_ref().is_ok_and(|lock| lock.try_lock().is_err());
        let is_absent = |folder| matches!(root.join(folder).try_exists(), Ok(false));
        if is_shared || !(is_absent(POINTERS) && is_absent(NAMES)) {
            return;
        }
        for prefix in SNAPSHOT_FOLDERS {
            for object in folder::list(root, prefix).unwrap_or_default() {
                let _ = fs::remove_file(root.join(object.name.to_string()));
            }
        }
        let _ = folder::sweep(root, false);
        for prefix in SNAPSHOT_FOLDERS.into_iter().chain([STAGING]) {
            let _ = fs::remove_dir(root.join(prefix));
        }
        // A build that takes a new lock must find the store gone.
        for file in [IDENTITY, LOCK] {
            let _ = fs::remove_file(root.join(file));
        }
        for folder in &self.missing {
            let _ = fs::remove_dir(folder);
        }
    }
}
