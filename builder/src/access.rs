//! Finds out which local users can read an input, so that a new store is open to no others.

use std::{
    fs::{self, File},
    io,
    os::fd::AsFd,
    path::Path,
};

use cbpir_store::Access;
use walkdir::WalkDir;

use crate::{Input, InputFile};

/// Who can read all of `input`, among those who can reach the folder `store`. What cannot be found
/// out counts as private.
pub(crate) fn access_to(input: &Input, store: &Path) -> Access {
    let file = match input {
        Input::Random { .. } => return Access::PUBLIC,
        Input::Folder(folder) => return of_folder(&folder.root, store).unwrap_or(Access::PRIVATE),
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

fn of_folder(root: &Path, store: &Path) -> io::Result<Access> {
    let mut access = of_path(root, store)?;
    for entry in WalkDir::new(root).min_depth(1) {
        let entry = entry?;
        access = access.and(match entry.path_is_symlink() {
            true if entry.path().is_dir() => Access::PRIVATE,
            true => of_path(entry.path(), store)?,
            false => Access::to_read(&entry.metadata()?),
        });
        if access.is_private() {
            break;
        }
    }
    Ok(access)
}
