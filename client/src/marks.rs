//! Remembers the newest snapshot of each trusted key, as an empty file in a folder for that key.
//!
//! It lies outside the cache, which is safe to delete. A process adds its own mark before it removes
//! the older ones that it has read, so no crash loses the newest. A listing during those two steps could
//! miss both marks, so processes take turns.

use std::{
    env,
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind::NotFound},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use cbpir_core::{keys::PublicKey, lookup::Error};

const ADVICE: &str = "set CBPIR_STATE_DIR to a lasting folder of your own";

pub(crate) struct Marks(Option<PathBuf>);

impl Marks {
    pub(crate) fn at(chosen: Option<PathBuf>) -> Self {
        let from_env = || env::var_os("CBPIR_STATE_DIR").filter(|value| !value.is_empty());
        let usual = || Some(dirs::state_dir().or_else(dirs::data_dir)?.join("cbpir"));
        Self(chosen.or_else(|| from_env().map(Into::into)).or_else(usual))
    }

    fn in_folder<T>(
        &self,
        key: &PublicKey,
        act: impl FnOnce(&Path) -> io::Result<T>,
    ) -> Result<T, Error> {
        let homeless = || Error::Config(format!("this user has no home; {ADVICE}"));
        let folder = self.0.as_ref().ok_or_else(homeless)?.join(key.to_string());
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        made.and_then(|()| alone_in(&folder, act)).map_err(|cause| {
            Error::Config(format!(
                "cannot remember the newest snapshot in {folder:?}: {cause}; {ADVICE}"
            ))
        })
    }

    pub(crate) fn read(&self, key: &PublicKey) -> Result<Vec<String>, Error> {
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().display().to_string());
        self.in_folder(key, |folder| fs::read_dir(folder)?.map(name).collect())
    }

    pub(crate) fn replace(&self, key: &PublicKey, new: &str, old: &[String]) -> Result<(), Error> {
        self.in_folder(key, |folder| {
            File::create(folder.join(new))?;
            File::open(folder)?.sync_all()?;
            old.iter()
                .try_for_each(|mark| match fs::remove_file(folder.join(mark)) {
                    Err(error) if error.kind() == NotFound => Ok(()),
                    outcome => outcome,
                })
        })
    }
}

fn alone_in<T>(folder: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let lock = File::create(folder.with_extension("lock"))?;
    lock.lock()?;
    let outcome = act(folder);
    // Closing is not enough, since a forked child may have the file open too.
    lock.unlock().and(outcome)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_else_has_the_marks_while_they_are_read_or_replaced() {
        let (root, key) = (tempfile::tempdir().unwrap(), "0".repeat(64));
        let (marks, lock) = (
            Marks::at(Some(root.path().into())),
            root.path().join(format!("{key}.lock")),
        );
        let (key, is_free) = (key.parse().unwrap(), || {
            File::open(&lock).unwrap().try_lock().is_ok()
        });
        assert!(!marks.in_folder(&key, |_| Ok(is_free())).unwrap());
        assert!(is_free());
        marks.replace(&key, "1-a", &[]).unwrap();
        marks.replace(&key, "2-b", &["1-a".into()]).unwrap();
        assert_eq!(marks.read(&key).unwrap(), ["2-b"]);
    }
}
