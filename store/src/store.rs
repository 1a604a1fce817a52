//! Opening a store, and reading its manifests.

use std::{collections::HashSet, fmt, fs, io, path::PathBuf, sync::Arc};

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    format::{FORMAT, FormatError, LooseHint, Manifest, has_loose_hints, read_manifest},
    msgpack,
    text::printable,
};
use futures_util::{TryStreamExt, future::ready};
use object_store::{ObjectStore, local::LocalFileSystem, path::Path};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::{
    StoreSettings,
    cache::Cache,
    error::{Context, Error, Result},
    folder,
    history::ReadPointers,
    names::{HINTS, IDENTITY, MANIFESTS, Name},
    objects::if_present,
    s3,
};

/// A folder or an S3 prefix that holds snapshots. Clones share one connection.
#[derive(Clone)]
pub struct Store {
    pub(crate) location: Arc<str>,
    id: RandomId,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) place: Arc<Place>,
    pub(crate) read_pointers: Arc<ReadPointers>,
    /// One permit for each piece of a blob that may be in memory, if those are bounded.
    pub(crate) piece_room: Option<Arc<Semaphore>>,
}

pub(crate) enum Place {
    Folder(PathBuf),
    S3(Cache),
}

/// A snapshot as the store has it.
pub struct StoredSnapshot {
    /// What it is.
    pub manifest: Manifest,
    /// The bytes that the manifest was read from.
    pub bytes: Bytes,
    /// The hints that lie beside those bytes. The manifest has them too.
    pub hints: Vec<LooseHint>,
    /// Why any such hint was left out. The schemes that need none can do without.
    pub damage: Vec<Error>,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    id: RandomId,
}

/// The one field of an identity that no later format may change.
#[derive(Deserialize)]
struct Version {
    format: u32,
}

impl Store {
    /// Opens the store in a folder, or at `s3://bucket/prefix`.
    pub async fn open(location: &str, settings: &StoreSettings) -> Result<Self> {
        Self::connect(location, settings, false).await
    }

    /// Opens the store at `location`, after making an empty one if nothing is there.
    pub async fn create(location: &str, settings: &StoreSettings) -> Result<Self> {
        Self::connect(location, settings, true).await
    }

    async fn connect(location: &str, settings: &StoreSettings, create: bool) -> Result<Self> {
        let (objects, place) = match location.split_once("://") {
            Some(("s3", rest)) => (
                s3::connect(rest, &settings.s3)?,
                Place::S3(Cache::new(&settings.block_cache)),
            ),
            None if !location.is_empty() => open_folder(location, create)?,
            _ => {
                let message =
                    format!("a store is a folder or s3://bucket/prefix, not {location:?}");
                return Err(Error::Usage(message));
            }
        };
        let mut store = Self {
            location: printable(location.trim_end_matches('/')).into(),
            id: RandomId::generate(),
            objects,
            place: place.into(),
            read_pointers: Arc::default(),
            piece_room: None,
        };
        let path = Path::from(IDENTITY);
        if create && store.needs_identity().await? {
            store.put_new(&path, store.identity_json()).await?;
        }
        store.id = store.read_identity().await?.id;
        Ok(store)
    }

    /// Whether a store can be made here and has not been. Fails if somebody else's files are here.
    async fn needs_identity(&self) -> Result<bool> {
        let is_missing = match self.read_identity().await {
            Ok(_) => return Ok(false),
            Err(Error::NoStore(_)) => true,
            Err(error) if error.is_damage() => false,
            Err(error) => return Err(error),
        };
        // Pointers show that this is a store whose identity was lost or damaged.
        if self.is_vacant().await? || !self.histories().await?.is_empty() {
            return Ok(is_missing);
        }
        // The files may be those of a build that has just made the store.
        match self.read_identity().await {
            Ok(_) => Ok(false),
            Err(_) => Err(Error::Occupied(self.location.to_string())),
        }
    }

    async fn is_vacant(&self) -> Result<bool> {
        if let Some(root) = self.folder() {
            return folder::is_vacant(root).context("read", root);
        }
        // A console shows an empty folder by an object that has the prefix itself as its name.
        let objects = self.objects.list(None);
        let mut objects = objects.try_filter(|meta| ready(!meta.location.as_ref().is_empty()));
        let first = objects.try_next().await;
        let first = first.map_err(|cause| self.failed("list", &Path::default(), cause))?;
        Ok(first.is_none())
    }

    /// Fails if the store has been removed or replaced since it was opened.
    pub(crate) async fn check_in_place(&self) -> Result<()> {
        match self.read_identity().await {
            Ok(identity) if identity.id == self.id => Ok(()),
            Ok(_) | Err(Error::NoStore(_)) => Err(Error::Busy(
                "the store was removed after it was opened; build again",
            )),
            Err(error) => Err(error),
        }
    }

    /// Marks the store as holding the current format, so that an older `gc` refuses it, and does not
    /// delete what it cannot read.
    pub(crate) async fn raise_format(&self) -> Result<()> {
        if self.read_identity().await?.format < FORMAT {
            self.put(&Path::from(IDENTITY), self.identity_json())
                .await?;
        }
        Ok(())
    }

    fn identity_json(&self) -> Vec<u8> {
        let identity = Identity {
            format: FORMAT,
            id: self.id,
        };
        let json = serde_json::to_string(&identity).expect("an identity is plain data");
        (json + "\n").into()
    }

    async fn read_identity(&self) -> Result<Identity> {
        let path = Path::from(IDENTITY);
        let json = if_present(self.read(&path).await)?;
        let json = json.ok_or_else(|| Error::NoStore(self.location.to_string()))?;
        match (serde_json::from_slice(&json), serde_json::from_slice(&json)) {
            (Ok(Version { format }), _) if format > FORMAT => {
                Err(FormatError::Newer(format).into())
            }
            (_, Ok(identity)) => Ok(identity),
            _ => Err(self.damaged("store's identity", &path)),
        }
    }

    /// The id that was drawn when the store was made.
    pub fn id(&self) -> RandomId {
        self.id
    }

    /// The folder of a local store, as an absolute path without links.
    pub fn folder(&self) -> Option<&std::path::Path> {
        match &*self.place {
            Place::Folder(root) => Some(root),
            Place::S3(_) => None,
        }
    }

    /// The names of all snapshots that it has a manifest of, published or not.
    pub async fn snapshot_names(&self) -> Result<HashSet<Hash>> {
        let listed = self.list(MANIFESTS).await?;
        Ok(listed.iter().filter_map(|it| it.name.hash()).collect())
    }

    /// Reads the manifest of `snapshot`, and checks it against that name.
    pub async fn snapshot(&self, snapshot: Hash) -> Result<StoredSnapshot> {
        let path = Name::Manifest(snapshot).path();
        let bytes = self.read(&path).await?;
        if Hash::of(&bytes) != snapshot {
            return Err(self.corrupt(&path));
        }
        let (mut hints, mut damage) = (Vec::new(), Vec::new());
        if has_loose_hints(&bytes) {
            for object in self.list(&format!("{HINTS}/{snapshot}")).await? {
                let path = object.name.path();
                match if_present(self.read(&path).await)?.map(|hint| msgpack::decode(&hint)) {
                    Some(Ok(hint)) => hints.push(hint),
                    Some(Err(_)) => damage.push(self.damaged("hint", &path)),
                    None => {}
                }
            }
        }
        Ok(StoredSnapshot {
            manifest: read_manifest(&bytes, &hints)?,
            bytes,
            hints,
            damage,
        })
    }
}

fn open_folder(location: &str, create: bool) -> Result<(Arc<dyn ObjectStore>, Place)> {
    let folder = std::path::Path::new(location);
    if create {
        fs::create_dir_all(folder).context("make a store in", folder)?;
    }
    let root = match folder.canonicalize() {
        Ok(root) if root.is_dir() => root,
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
            Err(cause).context("open", folder)?
        }
        _ => return Err(Error::NoStore(printable(location))),
    };
    let objects = LocalFileSystem::new_with_prefix(&root).map_err(io::Error::other);
    let objects = objects.context("open", folder)?.with_fsync(true);
    Ok((Arc::new(objects), Place::Folder(root)))
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Store({})", self.location)
    }
}
