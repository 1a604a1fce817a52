//! Replaces a file in one step, so that a full disk or a crash never leaves half of it.

use std::{
    fs::{File, Metadata, Permissions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::Path,
};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use cbpir_core::RandomId;

/// Writes `bytes` to a new file beside `path` in `folder`, and renames it once it is whole.
pub(super) fn replace(folder: &Dir, path: &Path, bytes: &[u8]) -> io::Result<()> {
    // A rename would ignore that the old file is read-only, so it is opened as if to change it.
    let old = match folder.open_with(path, OpenOptions::new().append(true)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        opened => Some(opened?.into_std().metadata()?),
    };
    let draft = path.with_file_name(format!(".cbpir-{}.part", RandomId::generate()));
    let mode = if old.is_some() { 0o600 } else { 0o666 };
    let mut options = OpenOptions::new();
    let mut file = folder
        .open_with(&draft, options.write(true).create_new(true).mode(mode))?
        .into_std();
    let mut finish = || {
        file.write_all(bytes)?;
        if let Some(old) = &old {
            copy_access(old, &file)?;
        }
        // Some file systems report a full disk only now.
        file.sync_all()?;
        folder.rename(&draft, folder, path)
    };
    finish().inspect_err(|_| drop(folder.remove_file(&draft)))
}

/// Lets those read `new` who could read `old`, and nobody else.
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    // Only root may give a file away, and only a group's members may give one to it.
    let _ = fchown(new, Some(old.uid()), None);
    let kept_bits = match fchown(new, None, Some(old.gid())) {
        Ok(()) => 0o777,
        Err(_) => 0o707,
    };
    let mode = old.mode() & kept_bits;
    // A file system that has no modes shows the same for every file, and may refuse to set one.
    if new.metadata()?.mode() & 0o777 == mode {
        return Ok(());
    }
    new.set_permissions(Permissions::from_mode(mode))
}
