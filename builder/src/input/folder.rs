//! A folder as a source of entries.
//!
//! Every client can read every entry, so what a user does not see in a folder is left out unless
//! they ask for it: hidden entries such as `.env`, other stores, and whatever lies outside.

use std::{
    ffi::OsStr,
    fmt,
    fs::{self, File},
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use cbpir_core::{
    Layout,
    format::{CHECKSUM_BYTES, Role},
    keys::starts_as_key,
};
use walkdir::{DirEntry, WalkDir};

use super::{
    InputFile,
    file::{CHANGED, IS_KEY, KEY_START_BYTES, Stamp, peek, stamp},
};
use crate::{
    Duplicates, Job, Stage,
    error::{Error, Result},
    keyed_source::{Entry, KeyedSource, Take, Values},
    slots::SlotWriter,
};

const HIDDEN: &str = "left out as hidden, unless --hidden is given";
const OTHER_STORE: &str = "left out as another store, unless --hidden is given";
const LEADS_OUT: &str = "left out as a link out of the folder, unless --follow-links is given";
const OWN_STORE: &str = "left out as the store itself";
const LOOP: &str = "left out as a loop of links";
const LEADS_NOWHERE: &str = "left out as a link that leads nowhere";
const SPECIAL: &str = "left out as a special file";

/// A folder whose files are entries, and which of them to take.
#[derive(Clone, Debug)]
pub struct Folder {
    /// Where it is.
    pub root: PathBuf,
    /// Also take entries whose names start with a dot, and other stores.
    pub hidden: bool,
    /// Also take what links lead to outside the folder.
    pub follow_links: bool,
}

impl<P: Into<PathBuf>> From<P> for Folder {
    fn from(root: P) -> Self {
        Self {
            root: root.into(),
            hidden: false,
            follow_links: false,
        }
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

impl KeyedSource for Folder {
    fn read(&self, job: &Job, take: &mut Take) -> Result<()> {
        if job.options.duplicates == Duplicates::All {
            let message = "files cannot be joined; use --duplicates first or last";
            return Err(Error::Usage(message.into()));
        }
        let real_root = fs::read_dir(&self.root).and_then(|_| self.root.canonicalize());
        let real_root = real_root.map_err(|cause| unreadable(&self.root, cause))?;
        if job.store_root.as_ref() == Some(&real_root) {
            let cause = "it is also the store; give --store another folder";
            return Err(Error::input(self, cause));
        }
        let mut walk = Walk {
            job,
            folder: self,
            take,
            real_root,
            links_followed: Vec::new(),
            found_bytes: 0,
        };
        walk.add_tree(&self.root)
    }

    fn values(&self) -> &dyn Values {
        self
    }
}

impl Values for Folder {
    fn write(&self, size: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()> {
        self.read_file(payload, |next| slots.fill(size, next))
    }

    fn read(&self, size: u64, payload: Vec<u8>) -> Result<Bytes> {
        let mut value = vec![0; size as usize];
        self.read_file(&payload, |next| next(&mut value))?;
        Ok(value.into())
    }
}

impl Folder {
    /// Has `take_all` read a file, and checks that it has not changed. Its `payload` is the [`Stamp`]
    /// that it had when it was found, and then its key.
    fn read_file(
        &self,
        payload: &[u8],
        take_all: impl FnOnce(&mut dyn FnMut(&mut [u8]) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let (stamp_before, name) = payload.split_at(size_of::<Stamp>());
        let path = self.root.join(OsStr::from_bytes(name));
        let changed = || Error::input(path.display(), CHANGED);
        let failed = |cause: io::Error| match cause.kind() {
            io::ErrorKind::UnexpectedEof => changed(),
            _ => unreadable(&path, cause),
        };
        let mut file = File::open(&path).map_err(failed)?;
        take_all(&mut |piece| file.read_exact(piece).map_err(failed))?;
        let has_more = file.read(&mut [0]).map_err(failed)? > 0;
        if has_more || stamp(&file.metadata().map_err(failed)?) != stamp_before {
            return Err(changed());
        }
        Ok(())
    }
}

/// One pass over a folder, in the order of the names. A *real* path has no links in it.
struct Walk<'a, 'b> {
    job: &'a Job,
    folder: &'a Folder,
    take: &'a mut Take<'b>,
    real_root: PathBuf,
    /// The real folder of each link that the walk is inside of.
    links_followed: Vec<PathBuf>,
    found_bytes: u64,
}

impl Walk<'_, '_> {
    /// Adds what is under `top`, which is the root or a link to a folder.
    fn add_tree(&mut self, top: &Path) -> Result<()> {
        let walk = WalkDir::new(top).min_depth(1).sort_by_file_name();
        let mut entries = walk.into_iter();
        while let Some(found) = entries.next() {
            self.job.report(Stage::Read, self.found_bytes, None)?;
            let entry = match found {
                Ok(entry) => entry,
                Err(error) => {
                    let path = error.path().unwrap_or(top).to_owned();
                    let cause = error.into_io_error().unwrap_or(io::ErrorKind::Other.into());
                    self.reject_unreadable(&path, cause)?;
                    continue;
                }
            };
            let (path, kind) = (entry.path(), entry.file_type());
            if let Some(reason) = self.reason_to_leave_out(&entry) {
                self.job.tally(reason, path.display());
                if kind.is_dir() {
                    entries.skip_current_dir();
                }
            } else if kind.is_symlink() {
                self.add_link(path)?;
            } else if kind.is_file() {
                self.add_file(path)?;
            } else if !kind.is_dir() {
                self.job.tally(SPECIAL, path.display());
            }
        }
        Ok(())
    }

    fn reason_to_leave_out(&self, entry: &DirEntry) -> Option<&'static str> {
        let is_own_store = || {
            entry
                .path()
                .canonicalize()
                .is_ok_and(|real| self.is_in_own_store(&real))
        };
        if entry.file_type().is_dir() && is_own_store() {
            Some(OWN_STORE)
        } else {
            self.reason_to_hide(entry.path(), entry.file_type().is_dir())
        }
    }

    /// Why `path` is taken only with `--hidden`.
    fn reason_to_hide(&self, path: &Path, is_dir: bool) -> Option<&'static str> {
        match path.file_name()?.as_bytes() {
            _ if self.folder.hidden => None,
            [b'.', ..] => Some(HIDDEN),
            _ if is_dir && is_store(path) => Some(OTHER_STORE),
            _ => None,
        }
    }

    /// A folder that the user names is read even if it lies inside the store.
    fn is_in_own_store(&self, real: &Path) -> bool {
        let store = self.job.store_root.as_ref();
        store.is_some_and(|store| real.starts_with(store) && !self.real_root.starts_with(store))
    }

    fn add_link(&mut self, link: &Path) -> Result<()> {
        let parent = link.parent().unwrap_or(link);
        let (target, real_parent) = match (link.canonicalize(), parent.canonicalize()) {
            (Ok(target), Ok(real_parent)) => (target, real_parent),
            (Err(cause), _) | (_, Err(cause)) => {
                if cause.kind() == io::ErrorKind::PermissionDenied && self.folder.follow_links {
                    return self.reject_unreadable(link, cause);
                }
                self.job.tally(LEADS_NOWHERE, link.display());
                return Ok(());
            }
        };
        self.links_followed.push(real_parent);
        match self.reason_not_to_follow(&target) {
            Some(reason) => self.job.tally(reason, link.display()),
            None if target.is_dir() => self.add_tree(link)?,
            None if target.is_file() => self.add_file(link)?,
            None => self.job.tally(SPECIAL, link.display()),
        }
        self.links_followed.pop();
        Ok(())
    }

    /// A link is no way around the other rules: `config -> .env` is as hidden as `.env`.
    fn reason_not_to_follow(&self, target: &Path) -> Option<&'static str> {
        let leads_back = |above: &PathBuf| above.starts_with(target);
        if self.links_followed.iter().any(leads_back) {
            Some(LOOP)
        } else if self.is_in_own_store(target) {
            Some(OWN_STORE)
        } else if target.starts_with(&self.real_root) {
            let mut on_the_way = target
                .ancestors()
                .take_while(|path| *path != self.real_root);
            on_the_way.find_map(|path| self.reason_to_hide(path, path.is_dir()))
        } else if self.folder.follow_links {
            self.reason_to_hide(target, target.is_dir())
        } else {
            Some(LEADS_OUT)
        }
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let reject = |cause: &str| self.job.reject(path.display(), cause);
        let below_root = path.strip_prefix(&self.folder.root).ok();
        let Some(key) = below_root.and_then(Path::to_str) else {
            return reject("its name is not UTF-8");
        };
        let look = |file: File| Ok((file.metadata()?, peek(file, KEY_START_BYTES)?.0));
        let meta = match File::open(path).and_then(look) {
            Ok((_, start)) if starts_as_key(&start) => return reject(IS_KEY),
            Ok((meta, _)) => meta,
            Err(cause) => return self.reject_unreadable(path, cause),
        };
        let entry = Entry {
            line: 0,
            key,
            size: meta.len(),
            payload: &[&stamp(&meta), key.as_bytes()].concat(),
        };
        if Role::Base.entry_bytes(Some(entry.size)) > Layout::MAX_SLOT_SIZE - CHECKSUM_BYTES {
            return reject("it does not fit the largest slot, which is 1 GiB");
        }
        if let Err(cause) = self.job.options.check_size(&entry) {
            return reject(&cause);
        }
        self.found_bytes += entry.size;
        (self.take)(entry)
    }

    fn reject_unreadable(&self, path: &Path, cause: io::Error) -> Result<()> {
        let cause = format_args!("cannot read it: {cause}");
        self.job.reject(path.display(), cause)
    }
}

/// The name `store.json` alone would not do, since other programs use it too.
fn is_store(folder: &Path) -> bool {
    folder.join("store.json").is_file() && folder.join("blobs").is_dir()
}

fn unreadable(path: &Path, cause: io::Error) -> Error {
    InputFile::Path(path.into()).unreadable(cause)
}
