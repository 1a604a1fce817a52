//! Finds the files of a folder, and reads each when its turn in the packing comes.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use cbpir_core::{
    Layout,
    data::{CHECKSUM_BYTES, entry_bytes},
};
use walkdir::{DirEntry, WalkDir};

use super::source::{CHANGED, Stamp, stamp};
use crate::{
    Entry, Job, Sorter, Source, Stage,
    error::{Error, Result},
};

const LOOP: &str = "skipped as a loop of links";

fn unreadable(path: &Path, cause: io::Error) -> Error {
    Source::File(path.into()).unreadable(cause)
}

/// Adds every file under `root` to `sorter`, in the order of their names.
pub(crate) fn walk_folder(root: &Path, sorter: &mut Sorter) -> Result<()> {
    let job = sorter.job;
    let real_root = root
        .canonicalize()
        .map_err(|cause| unreadable(root, cause))?;
    if job.store_root.as_ref() == Some(&real_root) {
        return Err(Error::input(
            root.display(),
            "it is also the store; give --store another folder",
        ));
    }
    fs::read_dir(root).map_err(|cause| unreadable(root, cause))?;
    let walk = WalkDir::new(root)
        .min_depth(1)
        .follow_links(true)
        .sort_by_file_name();
    let mut found_bytes = 0;
    for found in walk
        .into_iter()
        .filter_entry(|entry| is_wanted(job, &real_root, entry))
    {
        job.report(Stage::Read, found_bytes, None)?;
        match found {
            Ok(entry) if entry.file_type().is_dir() => {}
            Ok(entry) if entry.file_type().is_file() => {
                found_bytes += add_file(root, entry.path(), sorter)?
            }
            Ok(entry) => job.note("skipped as a special file", entry.path().display()),
            Err(error) => {
                let path = error.path().unwrap_or(root);
                match error.io_error() {
                    None => job.note(LOOP, path.display()),
                    Some(cause)
                        if path.is_symlink() && cause.kind() != io::ErrorKind::PermissionDenied =>
                    {
                        job.note("skipped as a link that leads nowhere", path.display());
                    }
                    Some(cause) => {
                        job.reject(path.display(), format_args!("cannot read it: {cause}"))?
                    }
                }
            }
        }
    }
    Ok(())
}

/// Leaves out the store, and links to a folder above the root, which would take in its neighbours.
fn is_wanted(job: &Job, real_root: &Path, entry: &DirEntry) -> bool {
    let may_lead_away = entry.file_type().is_dir() || entry.path_is_symlink();
    let Some(Ok(real)) = may_lead_away.then(|| entry.path().canonicalize()) else {
        return true;
    };
    let path = entry.path().display();
    if real_root.starts_with(&real) {
        job.note(LOOP, path);
        return false;
    }
    if job.store_root.as_ref() == Some(&real) {
        job.note("skipped as the store itself", path);
        return false;
    }
    if entry.path_is_symlink() && !real.starts_with(real_root) {
        job.note(
            "followed out of the folder, so its target is public too",
            path,
        );
    }
    true
}

/// Returns the bytes that were added.
fn add_file(root: &Path, path: &Path, sorter: &mut Sorter) -> Result<u64> {
    let reject = |cause: &str| sorter.job.reject(path.display(), cause).map(|()| 0);
    let Some(key) = path.strip_prefix(root).ok().and_then(Path::to_str) else {
        return reject("its name is not UTF-8");
    };
    let meta = match File::open(path).and_then(|file| file.metadata()) {
        Ok(meta) => meta,
        Err(cause) => return reject(&format!("cannot read it: {cause}")),
    };
    let size = meta.len();
    if entry_bytes(size) > Layout::MAX_SLOT_SIZE - CHECKSUM_BYTES {
        return reject("it does not fit the largest slot, which is 1 GiB");
    }
    let payload = &[&stamp(&meta), key.as_bytes()].concat();
    sorter.add(
        path.display(),
        Entry {
            line: 0,
            key,
            size,
            payload,
        },
    )?;
    Ok(size)
}

/// A file that [`walk_folder`] found, open for reading.
pub(crate) struct FoundFile<'a> {
    path: PathBuf,
    file: File,
    stamp: &'a [u8],
}

impl<'a> FoundFile<'a> {
    pub(crate) fn open(root: &Path, payload: &'a [u8]) -> Result<Self> {
        let (stamp, name) = payload.split_at(size_of::<Stamp>());
        let path = root.join(std::ffi::OsStr::from_bytes(name));
        let file = File::open(&path).map_err(|cause| unreadable(&path, cause))?;
        Ok(Self { path, file, stamp })
    }

    pub(crate) fn read(&mut self, piece: &mut [u8]) -> Result<()> {
        self.file
            .read_exact(piece)
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::UnexpectedEof => Error::input(self.path.display(), CHANGED),
                _ => unreadable(&self.path, cause),
            })
    }

    /// Fails if there is more to read, or the file is not as it was when it was found.
    pub(crate) fn close(mut self) -> Result<()> {
        let failed = |cause| unreadable(&self.path, cause);
        let ended = self.file.read(&mut [0]).map_err(failed)? == 0;
        if ended && stamp(&self.file.metadata().map_err(failed)?) == self.stamp {
            Ok(())
        } else {
            Err(Error::input(self.path.display(), CHANGED))
        }
    }
}
