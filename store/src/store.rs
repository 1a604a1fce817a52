//! Opening a store, and finding its snapshots.

use std::{collections::HashMap, fmt, fs, io, path::PathBuf, sync::Arc};

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    data::{FORMAT, FormatError, Hint, Manifest},
    msgpack,
    text::printable,
};
use object_store::{ObjectMeta, ObjectStore, local::LocalFileSystem, path::Path};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::{
    StoreSettings,
    cache::Cache,
    error::{Context, Error, Result},
    objects::{HINTS, IDENTITY, MANIFESTS, POINTERS, if_present, path_in, pointer_path},
    s3,
};

/// A folder or an S3 prefix that holds snapshots. Clones share one connection.
#[derive(Clone)]
pub struct Store {
    pub(crate) location: Arc<str>,
    id: RandomId,
    pub(crate) objects: Arc<dyn ObjectStore>,
    pub(crate) place: Arc<Place>,
    /// The pointers as last listed, so that polling reads only new ones.
    pointers: Arc<Mutex<HashMap<u64, (ObjectMeta, Hash)>>>,
}

pub(crate) enum Place {
    Folder(PathBuf),
    S3(Cache),
}

/// A snapshot that was published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Published {
    /// Its place in the order of publishing, from 1.
    pub number: u64,
    /// The hash of its manifest.
    pub snapshot: Hash,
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

    /// Opens the store at `location`, after making an empty one if there is none.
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
            pointers: Arc::default(),
        };
        let path = Path::from(IDENTITY);
        if create && if_present(store.read(&path).await)?.is_none() {
            let identity = Identity {
                format: FORMAT,
                id: store.id,
            };
            let json = serde_json::to_string(&identity).expect("an identity is plain data");
            store.put_new(&path, (json + "\n").into()).await?;
        }
        store.id = store.read_id().await?;
        Ok(store)
    }

    /// Fails if the store has been removed or replaced since it was opened.
    pub(crate) async fn check_in_place(&self) -> Result<()> {
        match self.read_id().await {
            Ok(id) if id == self.id => Ok(()),
            Ok(_) | Err(Error::NoStore(_)) => Err(Error::Busy(
                "the store was removed after it was opened; build again",
            )),
            Err(error) => Err(error),
        }
    }

    async fn read_id(&self) -> Result<RandomId> {
        let path = Path::from(IDENTITY);
        let json = if_present(self.read(&path).await)?;
        let json = json.ok_or_else(|| Error::NoStore(self.location.to_string()))?;
        match (serde_json::from_slice(&json), serde_json::from_slice(&json)) {
            (Ok(Version { format }), _) if format > FORMAT => {
                Err(FormatError::Newer(format).into())
            }
            (_, Ok(Identity { id, .. })) => Ok(id),
            _ => Err(self.damaged("store's identity", &path)),
        }
    }

    /// The id that was drawn when the store was made.
    pub fn id(&self) -> RandomId {
        self.id
    }

    /// The snapshots that are published and not yet collected, oldest first. It costs one listing,
    /// and one read for each that is new.
    pub async fn published(&self) -> Result<Vec<Published>> {
        let mut known = self.pointers.lock().await;
        let mut current = HashMap::new();
        for meta in self.list(POINTERS).await? {
            let number = meta.location.filename().and_then(|name| name.parse().ok());
            let Some(number) = number.filter(|&number| pointer_path(number) == meta.location)
            else {
                continue;
            };
            let snapshot = match known.get(&number) {
                Some((seen, snapshot)) if *seen == meta => *snapshot,
                _ => match if_present(self.read(&meta.location).await)? {
                    Some(text) => (String::from_utf8_lossy(&text).trim().parse())
                        .map_err(|_| self.damaged("pointer", &meta.location))?,
                    None => continue,
                },
            };
            current.insert(number, (meta, snapshot));
        }
        *known = current;
        let entry = |(&number, &(_, snapshot))| Published { number, snapshot };
        let mut published: Vec<_> = known.iter().map(entry).collect();
        published.sort_by_key(|published| published.number);
        Ok(published)
    }

    /// The manifest of `snapshot`, checked against that name, and its bytes as they are stored.
    pub async fn manifest(&self, snapshot: Hash) -> Result<(Manifest, Bytes)> {
        let path = path_in(MANIFESTS, snapshot);
        let bytes = self.read(&path).await?;
        if Hash::of(&bytes) != snapshot {
            return Err(self.corrupt(&path));
        }
        Ok((Manifest::decode(&bytes)?, bytes))
    }

    /// The hints of `snapshot`. A later build may add one.
    pub async fn hints(&self, snapshot: Hash) -> Result<Vec<Hint>> {
        let mut hints = Vec::new();
        for meta in self.list(&format!("{HINTS}/{snapshot}")).await? {
            if let Some(bytes) = if_present(self.read(&meta.location).await)? {
                let hint = msgpack::decode(&bytes);
                hints.push(hint.map_err(|_| self.damaged("hint", &meta.location))?);
            }
        }
        Ok(hints)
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
