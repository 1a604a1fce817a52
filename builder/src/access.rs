//! Finds out which local users can read an input, so that a store is open to no others.

use std::{fs, io, os::unix::ffi::OsStrExt, path::Path};

use cbpir_store::{Access, Draft};
use walkdir::{DirEntry, WalkDir};

use crate::{Folder, Input, InputFile, error::Error, job::on_thread};

/// Closes a new local store to the users who cannot read `input`.
///
/// Servers that run as another user may be reading an older store, so that is left as it is. But if
/// all users can read it, it takes no input that is closed to them.
pub(crate) async fn guard_access(draft: &Draft, input: &Input) -> Result<(), Error> {
    let Some(store) = draft.store().folder() else {
        return Ok(());
    };
    let is_new = draft.store().histories().await?.is_empty();
    if !is_new && !Access::of_store(store).is_public() {
        return Ok(());
    }
    let (input, folder) = (input.clone(), store.to_owned());
    let access = on_thread(move || Ok(access_to(&input, &folder))).await?;
    match access {
        _ if is_new => Ok(draft.limit_access(access.unwrap_or(Access::PRIVATE))?),
        Some(access) if !access.is_public() => Err(Error::Usage(format!(
            "every local user can read the store, but not the input; close the store with `chmod -R o= {}`, \
             or open the input",
            store.display()
        ))),
        _ => Ok(()),
    }
}

/// Who can read all of `input`, among those who can reach the folder `store`. A pipe does not tell.
fn access_to(input: &Input, store: &Path) -> Option<Access> {
    let file = match input {
        Input::Random { .. } => return Some(Access::PUBLIC),
        Input::Folder(folder) => return of_folder(folder, store).ok(),
        Input::Records { file, .. } => file,
        Input::Text(text) => &text.file,
    };
    let path = match file {
        InputFile::Path(path) => path,
        // `< file` is that file.
        InputFile::Stdin => Path::new("/dev/stdin"),
    };
    fs::metadata(path).ok().filter(|meta| meta.is_file())?;
    of_path(path, store).ok()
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
