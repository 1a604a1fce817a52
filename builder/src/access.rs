//! Finds out which local users can read an input, so that a new store is open to no others.

use std::{
    fs::{self, File},
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
};

use cbpir_store::Access;
use walkdir::{DirEntry, WalkDir};

use crate::{Folder, Input, InputFile};

/// Who can read all of `input`, among those who can reach the folder `store`. What cannot be found
/// out counts as private.
pub(crate) fn access_to(input: &Input, store: &Path) -> Access {
    let file = match input {
        Input::Random { .. } => return Access::PUBLIC,
        Input::Folder(folder) => return of_folder(folder, store).unwrap_or(Access::PRIVATE),
        Input::Records { file, .. } => file,
        Input::Text(text) => &text.file,
    };
    let access = match file {
        InputFile::Path(path) => of_path(path, store),
        InputFile::Stdin => of_standard_input(store),
    };
    access.unwrap_or(Access::PRIVATE)
}

/// A file is only as open as the folders above it. Those that are above the store too do not count,
/// since they keep the same users out of both.
fn of_path(path: &Path, store: &Path) -> io::Result<Access> {
    let path = path.canonicalize()?;
    let mut access = Access::to_read(&fs::metadata(&path)?);
    for folder in path.ancestors().skip(1) {
        if !store.starts_with(folder) {
            access = access.and(Access::to_enter(&fs::metadata(folder)?));
        }
    }
    Ok(access)
}

/// Nobody else can read a pipe or a terminal. `< file` is that file.
fn of_standard_input(store: &Path) -> io::Result<Access> {
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    match input.metadata()?.is_file() {
        true => of_path(Path::new("/dev/stdin"), store),
        false => Ok(Access::PRIVATE),
    }
}

/// What the build leaves out as hidden, or cannot read itself, does not count.
fn of_folder(folder: &Folder, store: &Path) -> io::Result<Access> {
    let mut access = of_path(&folder.root, store)?;
    let is_taken =
        |entry: &DirEntry| folder.hidden || !entry.file_name().as_bytes().starts_with(b".");
    let walk = WalkDir::new(&folder.root)
        .min_depth(1)
        .follow_links(folder.follow_links);
    for entry in walk.into_iter().filter_entry(is_taken).flatten() {
        // A link that is not followed adds at most what the walk finds under its real name.
        if !entry.path_is_symlink() {
            access = access.and(Access::to_read(&entry.metadata()?));
        } else if folder.follow_links {
            access = access.and(of_path(entry.path(), store)?);
        }
        if access.is_private() {
            break;
        }
    }
    Ok(access)
}
