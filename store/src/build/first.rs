//! Removes a new store again if its first build does not come to publishing.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::{Path, PathBuf},
    str::FromStr,
};

use cbpir_core::{Hash, RandomId};

use crate::objects::{BLOBS, HINTS, IDENTITY, LOCK, MANIFESTS, POINTERS, STAGING, intended_name};

/// A local folder that was empty or missing. Dropping this makes it so again, unless something is
/// published there or another build is at work.
pub(super) struct NewFolder {
    root: PathBuf,
    /// The root and those of its parents that were missing, innermost first.
    missing: Vec<PathBuf>,
    is_kept: bool,
}

impl NewFolder {
    /// Nothing for S3, where stored blocks spare the next attempt their upload, and nothing for a
    /// folder in use, where a file of a store's name could be somebody else's.
    pub(super) fn at(location: &str) -> Option<Self> {
        let root = Path::new(location);
        let is_missing = |path: &&Path| {
            path.symlink_metadata()
                .is_err_and(|cause| cause.kind() == ErrorKind::NotFound)
        };
        let missing: Vec<_> = root.ancestors().take_while(is_missing).collect();
        let is_empty = || fs::read_dir(root).is_ok_and(|mut names| names.next().is_none());
        // A path through a missing folder and `..` can lead to one that is in use.
        let climbs = missing.iter().any(|path| path.ends_with(".."));
        let is_new = (!missing.is_empty() && !climbs) || is_empty();
        (is_new && !location.is_empty() && !location.contains("://")).then(|| Self {
            root: root.into(),
            missing: missing.into_iter().map(PathBuf::from).collect(),
            is_kept: false,
        })
    }

    /// Leaves the store as it is.
    pub(super) fn keep(&mut self) {
        self.is_kept = true;
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        let lock = File::create(self.root.join(LOCK));
        let is_shared = lock.as_ref().is_ok_and(|lock| lock.try_lock().is_err());
        if is_shared || !matches!(self.root.join(POINTERS).try_exists(), Ok(false)) {
            return;
        }
        remove_named::<RandomId>(&self.root.join(STAGING));
        for folder in [HINTS, MANIFESTS, BLOBS] {
            remove_named::<Hash>(&self.root.join(folder));
        }
        // A build that takes a new lock must find the store gone.
        for file in [IDENTITY, LOCK] {
            let _ = fs::remove_file(self.root.join(file));
        }
        for folder in &self.missing {
            let _ = fs::remove_dir(folder);
        }
    }
}

/// Removes what is named by an `Id` from `folder`, and the folder if nothing else is in it.
fn remove_named<Id: FromStr>(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (name, path) = (entry.file_name(), entry.path());
        let name = name.to_string_lossy();
        if intended_name(&name).unwrap_or(&name).parse::<Id>().is_ok() {
            let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        }
    }
    let _ = fs::remove_dir(folder);
}
