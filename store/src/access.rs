//! Which local users a store is open to.
//!
//! The permissions of `store.json` are the store's: whatever a build adds gets no more than those,
//! and no more than the umask allows. So `chmod -R` opens or closes a store for good.

use std::{
    fs::{self, DirBuilder, Metadata, OpenOptions, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::Path,
};

use crate::names::IDENTITY;

const READ: u32 = 0o4;
const READ_WRITE: u32 = 0o6;
const ENTER: u32 = 0o1;

/// What users other than the owner may do, as the read and write bits of a file's mode.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The group that `members` is about, or nothing if it is about any file's own group.
    group: Option<u32>,
    members: u32,
    others: u32,
}

impl Access {
    /// No limit but the umask.
    pub const PUBLIC: Self = Self::for_all(READ_WRITE);
    /// For the owner alone.
    pub const PRIVATE: Self = Self::for_all(0);

    const fn for_all(bits: u32) -> Self {
        Self {
            group: None,
            members: bits,
            others: bits,
        }
    }

    /// That of a file, or of what can be found by listing a folder.
    pub fn to_read(meta: &Metadata) -> Self {
        let needed = if meta.is_dir() { READ | ENTER } else { READ };
        let granted = |bits| match bits & needed == needed {
            true => bits & READ_WRITE,
            false => 0,
        };
        Self::by_class(meta, granted)
    }

    /// The most that a folder leaves to a file in it.
    pub fn to_enter(meta: &Metadata) -> Self {
        Self::by_class(meta, |bits| if bits & ENTER == 0 { 0 } else { READ_WRITE })
    }

    fn by_class(meta: &Metadata, granted: impl Fn(u32) -> u32) -> Self {
        let (members, others) = (granted(meta.mode() >> 3), granted(meta.mode()));
        Self {
            group: (members != others).then(|| meta.gid()),
            members,
            others,
        }
    }

    /// What both allow.
    pub fn and(self, other: Self) -> Self {
        let group = self.group.or(other.group);
        let other = group.map_or(other, |group| other.for_group(group));
        Self {
            group,
            members: self.members & other.members,
            others: self.others & other.others,
        }
    }

    /// Whether nobody but the owner may do anything.
    pub fn is_private(self) -> bool {
        self.members | self.others == 0
    }

    /// Whether every user may read.
    pub fn is_public(self) -> bool {
        self.others & READ != 0
    }

    /// Nothing is known about who is in another group, so its members get what everybody has.
    fn for_group(self, group: u32) -> Self {
        match self.group {
            Some(own) if own != group => Self::for_all(self.members & self.others),
            _ => self,
        }
    }

    /// That of the local store at `root`. One that is just being made has no limit yet.
    pub fn of_store(root: &Path) -> Self {
        fs::metadata(root.join(IDENTITY)).map_or(Self::PUBLIC, |identity| Self {
            group: None,
            ..Self::to_read(&identity)
        })
    }

    fn file_mode(self) -> u32 {
        0o600 | self.members << 3 | self.others
    }

    /// Whoever may read the files may enter the folders.
    fn folder_mode(self) -> u32 {
        self.file_mode() | (self.file_mode() & 0o444) >> 2
    }

    /// Opens files, and makes new ones with this access.
    pub(crate) fn files(self) -> OpenOptions {
        let mut options = OpenOptions::new();
        options.mode(self.file_mode());
        options
    }

    /// Makes folders with this access.
    pub(crate) fn folders(self) -> DirBuilder {
        let mut builder = DirBuilder::new();
        builder.mode(self.folder_mode());
        builder
    }

    /// Takes from `path` the permissions that go beyond this access.
    pub(crate) fn limit(self, path: &Path) -> io::Result<()> {
        let meta = fs::metadata(path)?;
        let access = self.for_group(meta.gid());
        let allowed = match meta.is_dir() {
            true => access.folder_mode(),
            false => access.file_mode(),
        };
        match meta.mode() & 0o077 & !allowed {
            0 => Ok(()),
            excess => fs::set_permissions(path, Permissions::from_mode(meta.mode() & !excess)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_one_group_may_read_is_not_opened_to_another() {
        let only = |group| Access {
            group: Some(group),
            members: READ,
            others: 0,
        };
        assert_eq!(only(1).for_group(1).file_mode(), 0o640);
        assert_eq!(
            Access::PUBLIC.and(only(1)).for_group(1).folder_mode(),
            0o750
        );
        assert!(only(1).for_group(2).is_private());
        assert!(Access::PUBLIC.and(only(1)).for_group(2).is_private());
        assert!(only(1).and(only(2)).is_private());
    }
}
