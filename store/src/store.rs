//! Opening a store, and reading from it.

use std::{
    collections::HashMap,
    fmt,
    fs::{self, File},
    io,
    ops::Range,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    data::{Blob, FORMAT, FormatError, Hint, Manifest},
    msgpack,
};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, local::LocalFileSystem, path::Path};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::{
    MappedBlock, StoreSettings,
    cache::Cache,
    error::{Context, Error, Result, printable},
    s3,
    task::on_thread,
};

const IDENTITY: &str = "store.json";
pub(crate) const BLOBS: &str = "blobs";
pub(crate) const MANIFESTS: &str = "manifests";
pub(crate) const HINTS: &str = "hints";
pub(crate) const POINTERS: &str = "published";

/// The largest object that is read whole. A manifest of the most blocks takes 4.2 MiB.
const MAX_DESCRIPTION: u64 = 16 << 20;
/// The bytes of a blob that one request asks for.
const PIECE_BYTES: u64 = 8 << 20;

/// A folder or an S3 prefix that holds snapshots. Clones share one connection.
#[derive(Clone)]
pub struct Store {
    location: Arc<str>,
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
pub struct Published {
    /// Its place in the order of publishing, from 1.
    pub number: u64,
    /// The hash of its manifest.
    pub snapshot: Hash,
}

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    id: Option<RandomId>,
}

pub(crate) fn path_in(folder: &str, name: impl fmt::Display) -> Path {
    Path::from(format!("{folder}/{name}"))
}

pub(crate) fn pointer_path(number: u64) -> Path {
    path_in(POINTERS, format_args!("{number:020}"))
}

/// The blobs of a snapshot's blocks, in order.
pub(crate) fn block_blobs(manifest: &Manifest) -> Vec<Blob> {
    let blob = |(block, &hash)| Blob {
        hash,
        bytes: manifest.layout().block_bytes(block),
    };
    (0..).zip(manifest.blocks()).map(blob).collect()
}

/// Every blob that a snapshot and its hints need.
pub(crate) fn all_blobs(manifest: &Manifest, hints: &[Hint]) -> Vec<Blob> {
    let mut blobs = block_blobs(manifest);
    blobs.extend(manifest.contents().blobs());
    blobs.extend(hints.iter().map(|hint| hint.blob));
    blobs
}

/// Turns a missing object into `None`.
pub(crate) fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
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
                Place::S3(Cache::new(&settings.cache)),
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
                id: Some(store.id),
            };
            let json = serde_json::to_string(&identity).expect("an identity is plain data");
            store.put_new(&path, (json + "\n").into()).await?;
        }
        let json = if_present(store.read(&path).await)?;
        let json = json.ok_or_else(|| Error::NoStore(printable(location)))?;
        match serde_json::from_slice(&json) {
            Ok(Identity { format, .. }) if format > FORMAT => Err(FormatError::Newer(format))?,
            Ok(Identity { id: Some(id), .. }) => store.id = id,
            _ => Err(store.damaged("store's identity", &path))?,
        }
        Ok(store)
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

    /// Reads `range` of an index, a key list or a hint. Whoever has all of it checks the hash.
    pub async fn read_blob(&self, hash: Hash, range: Range<u64>) -> Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let path = path_in(BLOBS, hash);
        let wanted = range.end - range.start;
        match self.objects.get_range(&path, range).await {
            Ok(bytes) if bytes.len() as u64 == wanted => Ok(bytes),
            Ok(_) => Err(self.corrupt(&path)),
            Err(cause) => Err(self.failed("read", &path, cause)),
        }
    }

    /// Maps a block of this size, after checking it against its hash. A block in S3 comes through
    /// the disk cache, and stays there at least as long as it is mapped.
    pub async fn map_block(&self, hash: Hash, bytes: u64) -> Result<MappedBlock> {
        let (blob, path) = (Blob { hash, bytes }, path_in(BLOBS, hash));
        let file = match &*self.place {
            Place::S3(cache) => return cache.map(self, blob).await,
            Place::Folder(root) => root.join(path.as_ref()),
        };
        let missing = Error::Missing(self.name_of(&path));
        let mapped = on_thread(move || match File::open(&file) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Err(missing),
            opened => opened
                .and_then(|opened| MappedBlock::checked(opened, blob, false))
                .context("map", &file),
        });
        mapped.await?.ok_or_else(|| self.corrupt(&path))
    }

    /// Empties the disk cache of every block that no process has mapped. A folder has no cache.
    pub async fn drop_unmapped_blocks(&self) {
        if let Place::S3(cache) = &*self.place
            && let Err(error) = cache.drop_unmapped(self).await
        {
            tracing::warn!(%error, "the block cache was not emptied");
        }
    }

    /// The bytes of `blob` in order, in multiples of `unit`, with the next few on their way.
    pub(crate) fn pieces(
        &self,
        blob: Blob,
        unit: u64,
    ) -> impl Stream<Item = Result<Bytes>> + Unpin {
        let piece = PIECE_BYTES.next_multiple_of(unit);
        let read =
            move |start: u64| self.read_blob(blob.hash, start..blob.bytes.min(start + piece));
        let ahead = (3 * PIECE_BYTES / piece).max(1) as usize;
        stream::iter((0..blob.bytes).step_by(piece as usize))
            .map(read)
            .buffered(ahead)
    }

    /// Fails unless `blob` is stored, with its size.
    pub(crate) async fn check_present(&self, blob: Blob) -> Result<()> {
        let path = path_in(BLOBS, blob.hash);
        match self.objects.head(&path).await {
            Ok(meta) if meta.size == blob.bytes => Ok(()),
            Ok(_) => Err(self.corrupt(&path)),
            Err(cause) => Err(self.failed("read", &path, cause)),
        }
    }

    /// Reads a small object whole.
    pub(crate) async fn read(&self, path: &Path) -> Result<Bytes> {
        let failed = |cause| self.failed("read", path, cause);
        let object = self.objects.get(path).await.map_err(failed)?;
        if object.meta.size > MAX_DESCRIPTION {
            return Err(self.corrupt(path));
        }
        object.bytes().await.map_err(failed)
    }

    /// Everything under `folder`, by name, without the hidden files that file managers leave.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let folder = Path::from(folder);
        let listed = self.objects.list(Some(&folder)).try_collect().await;
        let mut listed: Vec<ObjectMeta> =
            listed.map_err(|cause| self.failed("list", &folder, cause))?;
        listed.retain(|meta| {
            meta.location
                .filename()
                .is_some_and(|name| !name.starts_with('.'))
        });
        listed.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(listed)
    }

    fn name_of(&self, path: &Path) -> String {
        format!("{}/{path}", self.location)
    }

    pub(crate) fn corrupt(&self, path: &Path) -> Error {
        Error::Corrupt(self.name_of(path))
    }

    pub(crate) fn damaged(&self, what: &'static str, path: &Path) -> Error {
        let cause = format!(
            "{} is not valid; delete it and build again",
            self.name_of(path)
        );
        FormatError::Damaged { what, cause }.into()
    }

    pub(crate) fn failed(&self, verb: &str, path: &Path, cause: object_store::Error) -> Error {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let action = format!("{verb} {}", self.name_of(path));
        match cause {
            NotFound { .. } if verb == "read" => Error::Missing(self.name_of(path)),
            NotFound { .. } => Error::io(action, "the bucket or folder does not exist"),
            PermissionDenied { .. } | Unauthenticated { .. } => Error::io(
                action,
                "access is denied; check the credentials and their rights",
            ),
            _ => {
                // The outer layers only repeat the path and count the retries.
                let first: &dyn std::error::Error = &cause;
                let chain = std::iter::successors(Some(first), |error| error.source());
                Error::io(action, chain.last().unwrap_or(first))
            }
        }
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
