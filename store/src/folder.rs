//! Finds a local store's own files among whatever else is in its folder.

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::Path,
};

use walkdir::WalkDir;

use crate::{
    Access,
    error::{Context, Result},
    names::{self, LOCK, Name, SNAPSHOT_FOLDERS, STAGING},
    objects::Listed,
};

/// What the system itself puts into an empty disk or folder.
const SYSTEM_NAMES: [&str; 2] = ["lost+found", ".DS_Store"];

/// Whether `root` has nothing in it that a person or another program put there.
pub(crate) fn is_vacant(root: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(root)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        // A first build that is killed, or finds its store removed, can leave one of these.
        let is_leftover = names::is_unfinished(&name)
            || (name == LOCK && entry.metadata().is_ok_and(|meta| meta.len() == 0));
        if !is_leftover && !SYSTEM_NAMES.contains(&name.as_str()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Makes `folder` and its missing parents durably, with no more than `access`.
pub(crate) fn make(folder: &Path, access: Access) -> io::Result<()> {
    let (false, Some(parent)) = (folder.is_dir(), folder.parent()) else {
        return Ok(());
    };
    make(parent, access)?;
    make_in_parent(folder, access)
}

/// Does what [`make`] does, but fails if the parent is missing.
pub(crate) fn make_in_parent(folder: &Path, access: Access) -> io::Result<()> {
    match access.folders().create(folder) {
        Ok(()) => File::open(folder.join(".."))?.sync_all(),
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(cause) => Err(cause),
    }
}

/// The store's own objects under `prefix`.
pub(crate) fn list(root: &Path, prefix: &str) -> Result<Vec<Listed>> {
    let mut listed = Vec::new();
    for path in paths_under(root, prefix)? {
        if let Some(name) = Name::parse(&path)
            && let Some(meta) = file_at(&root.join(path))?
        {
            listed.push(Listed {
                name,
                bytes: meta.len(),
                modified: meta.modified().context("read", root)?,
                version: Some(meta.ino().to_string()),
            });
        }
    }
    Ok(listed)
}

/// Removes the unfinished files of killed builds, and the store's subfolders that are then empty.
/// Returns the bytes that this frees.
pub(crate) fn sweep(root: &Path, dry_run: bool) -> Result<u64> {
    let mut freed = 0;
    for prefix in SNAPSHOT_FOLDERS.into_iter().chain([STAGING]) {
        for name in paths_under(root, prefix)? {
            let path = root.join(&name);
            if names::is_subfolder(&name) && !dry_run {
                // This fails on a folder that still holds something, as it should.
                let _ = fs::remove_dir(path);
            } else if names::is_unfinished(&name)
                && let Some(meta) = file_at(&path)?
            {
                freed += meta.len();
                if !dry_run {
                    fs::remove_file(&path).context("delete", &path)?;
                }
            }
        }
    }
    Ok(freed)
}

/// The paths from `root` of all that is in `prefix` and in the store's own subfolders of it. A
/// folder comes after its contents.
fn paths_under(root: &Path, prefix: &str) -> Result<Vec<String>> {
    let from_root = |path: &Path| Some(path.strip_prefix(root).ok()?.to_str()?.to_owned());
    let top = root.join(prefix);
    let walk = WalkDir::new(&top).min_depth(1).into_iter();
    let walk = walk.filter_entry(|entry| {
        !entry.file_type().is_dir()
            || from_root(entry.path()).is_some_and(|path| names::is_subfolder(&path))
    });
    let mut paths = Vec::new();
    for entry in walk {
        match entry.map_err(io::Error::from) {
            Ok(entry) => paths.extend(from_root(entry.path())),
            Err(cause) if cause.kind() == ErrorKind::NotFound => {}
            Err(cause) => return Err(cause).context("list", &top),
        }
    }
    paths.reverse();
    Ok(paths)
}

/// Nothing if `path` is no file, or has just been removed.
fn file_at(path: &Path) -> Result<Option<Metadata>> {
    match fs::metadata(path) {
        Ok(meta) => Ok(meta.is_file().then_some(meta)),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(cause).context("read", path),
    }
}
