//! The names of a store's objects. A store reads and removes nothing that has any other name.

use std::fmt;

use cbpir_core::{DatabaseName, Hash, RandomId, SchemeSpec};
use object_store::path::Path;

pub(crate) const IDENTITY: &str = "store.json";
pub(crate) const LOCK: &str = "lock";
pub(crate) const BLOBS: &str = "blobs";
pub(crate) const MANIFESTS: &str = "manifests";
pub(crate) const HINTS: &str = "hints";
pub(crate) const POINTERS: &str = "published";
/// Each named database has a folder under this one, with pointers of its own.
pub(crate) const NAMES: &str = "names";
pub(crate) const LEASES: &str = "leases";
/// In a local store, each build keeps its unfinished blobs in a folder under this one.
pub(crate) const STAGING: &str = "staging";

/// The folders that hold snapshots. Each comes before those whose objects it names, so a removal
/// in this order can stop anywhere and leave nothing that points to what is gone.
pub(crate) const SNAPSHOT_FOLDERS: [&str; 5] = [POINTERS, NAMES, HINTS, MANIFESTS, BLOBS];

/// An unfinished blob is named by this prefix and so many random letters and digits.
pub(crate) const STAGED_PREFIX: &str = ".tmp";
pub(crate) const STAGED_LETTERS: usize = 6;

/// What a process locks a store for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Build,
    Gc,
}

/// An object in one of a store's folders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Name {
    Pointer(DatabaseName, u64),
    Manifest(Hash),
    Blob(Hash),
    /// The description of a scheme's hint that lies beside its snapshot's manifest.
    Hint(Hash, &'static str),
    Lease(Role, RandomId),
}

impl Name {
    /// Nothing unless `path` is spelt exactly as a store writes it.
    pub(crate) fn parse(path: &str) -> Option<Self> {
        let name = match path.split_once('/')? {
            (POINTERS, number) => Self::Pointer(DatabaseName::UNNAMED, number.parse().ok()?),
            (NAMES, rest) => {
                let (name, _) = rest.split_once('/')?;
                let (_, number) = rest.rsplit_once('/')?;
                Self::Pointer(name.parse().ok()?, number.parse().ok()?)
            }
            (MANIFESTS, hash) => Self::Manifest(hash.parse().ok()?),
            (BLOBS, hash) => Self::Blob(hash.parse().ok()?),
            (HINTS, rest) => {
                let (snapshot, scheme) = rest.split_once('/')?;
                Self::hint(snapshot.parse().ok()?, scheme)?
            }
            (LEASES, rest) => match rest.split_once('-')? {
                ("gc", id) => Self::Lease(Role::Gc, id.parse().ok()?),
                (_, id) => Self::Lease(Role::Build, id.parse().ok()?),
            },
            _ => return None,
        };
        (name.to_string() == path).then_some(name)
    }

    /// Nothing if there is no such scheme.
    fn hint(snapshot: Hash, scheme: &str) -> Option<Self> {
        let scheme = SchemeSpec::private()
            .iter()
            .map(SchemeSpec::name)
            .find(|name| *name == scheme)?;
        Some(Self::Hint(snapshot, scheme))
    }

    pub(crate) fn path(self) -> Path {
        self.to_string().into()
    }

    /// The blob or snapshot that the object is, or belongs to.
    pub(crate) fn hash(self) -> Option<Hash> {
        match self {
            Self::Manifest(hash) | Self::Blob(hash) | Self::Hint(hash, _) => Some(hash),
            Self::Pointer(..) | Self::Lease(..) => None,
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pointer(database, number) => write!(f, "{}/{number:020}", pointers_of(*database)),
            Self::Manifest(hash) => write!(f, "{MANIFESTS}/{hash}"),
            Self::Blob(hash) => write!(f, "{BLOBS}/{hash}"),
            Self::Hint(snapshot, scheme) => write!(f, "{HINTS}/{snapshot}/{scheme}"),
            Self::Lease(Role::Build, id) => write!(f, "{LEASES}/build-{id}"),
            Self::Lease(Role::Gc, id) => write!(f, "{LEASES}/gc-{id}"),
        }
    }
}

/// The folder of a database's pointers.
pub(crate) fn pointers_of(database: DatabaseName) -> String {
    match database.as_str() {
        Some(name) => format!("{NAMES}/{name}/{POINTERS}"),
        None => POINTERS.into(),
    }
}

/// Whether `path` is a file that a killed process would leave in a local store.
pub(crate) fn is_unfinished(path: &str) -> bool {
    // object_store writes `name#1`, and then renames it.
    if let Some((name, count)) = path.rsplit_once('#') {
        let is_own = name == IDENTITY || Name::parse(name).is_some();
        return is_own && is_spelt::<u32>(count);
    }
    let Some((folder, file)) = path.rsplit_once('/') else {
        return false;
    };
    let is_random = |letters: &str| {
        letters.len() == STAGED_LETTERS && letters.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    folder.starts_with(STAGING)
        && is_subfolder(folder)
        && file.strip_prefix(STAGED_PREFIX).is_some_and(is_random)
}

/// Whether `path` is the folder of one build, of one snapshot's hints, or of one database.
pub(crate) fn is_subfolder(path: &str) -> bool {
    match path.split_once('/') {
        Some((STAGING, id)) => is_spelt::<RandomId>(id),
        Some((HINTS, snapshot)) => is_spelt::<Hash>(snapshot),
        Some((NAMES, rest)) => match rest.split_once('/') {
            Some((name, POINTERS)) => name.parse::<DatabaseName>().is_ok(),
            _ => rest.parse::<DatabaseName>().is_ok(),
        },
        _ => false,
    }
}

/// Whether `text` is how a `T` is written. Parsing alone would also take capitals, or a `+`.
fn is_spelt<T: std::str::FromStr + ToString>(text: &str) -> bool {
    text.parse().is_ok_and(|value: T| value.to_string() == text)
}
