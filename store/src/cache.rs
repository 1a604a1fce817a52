//! The disk cache through which blocks in S3 are mapped.
//!
//! The folder is the only state, so processes can share it and restarts find it warm. A file that
//! is mapped or being fetched carries a shared lock, and only files without one are evicted.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    time::SystemTime,
};

use cbpir_core::{Hash, format::Blob};
use futures_util::TryStreamExt;
use tempfile::NamedTempFile;
use tokio::sync::Mutex;

use crate::{
    Access, BlockCacheSettings, MappedBlock, Store,
    error::{Context, Error, Result},
    names::Name,
    task::on_thread,
};

const PARTIAL: &str = "partial-";

pub(crate) struct Cache {
    /// Missing if the settings name none and the user has no cache folder.
    root: Option<PathBuf>,
    limit: u64,
    /// Picked by a hash's first byte, so that two requests for one block fetch it once.
    turns: Vec<Mutex<()>>,
}

impl Cache {
    pub(crate) fn new(settings: &BlockCacheSettings) -> Self {
        let usual = || Some(dirs::cache_dir()?.join("cbpir-blocks"));
        Self {
            root: settings.dir.clone().or_else(usual),
            limit: settings.max_size,
            turns: (0..=u8::MAX).map(|_| Mutex::default()).collect(),
        }
    }

    fn folder(&self, store: &Store) -> Result<PathBuf> {
        let root = self.root.as_ref().ok_or_else(|| {
            Error::Usage("this user has no cache folder; set block_cache.dir".into())
        })?;
        Ok(root.join(store.id().to_string()))
    }

    pub(crate) async fn map(&self, store: &Store, blob: Blob) -> Result<MappedBlock> {
        let _turn = self.turns[usize::from(blob.hash.as_bytes()[0])]
            .lock()
            .await;
        let (folder, limit) = (self.folder(store)?, self.limit);
        let path = folder.join(blob.hash.to_string());
        let cached = path.clone();
        if let Some(block) = on_thread(move || reuse(&cached, blob).context("map", &cached)).await?
        {
            return Ok(block);
        }
        let mut partial = on_thread(move || reserve(&folder, blob.bytes, limit)).await?;
        let mut pieces = store.pieces(blob, 1);
        while let Some(piece) = pieces.try_next().await? {
            partial = on_thread(move || {
                partial
                    .as_file()
                    .write_all(&piece)
                    .context("write", partial.path())?;
                Ok(partial)
            })
            .await?;
        }
        let mapped = on_thread(move || admit(partial, &path, blob).context("write", &path)).await?;
        mapped.ok_or_else(|| store.corrupt(&Name::Blob(blob.hash).path()))
    }

    pub(crate) async fn drop_unmapped(&self, store: &Store) -> Result<()> {
        let folder = self.folder(store)?;
        let empty = move || {
            lock(&folder)
                .and_then(|_lock| evict(&folder, 0))
                .context("clean", &folder)
        };
        on_thread(empty).await.map(drop)
    }
}

/// Maps a cached block. One that fails its check is removed, to be fetched again.
fn reuse(path: &Path, blob: Blob) -> io::Result<Option<MappedBlock>> {
    let file = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened?,
    };
    file.lock_shared()?;
    // The time only orders evictions, and only the file's owner may set it.
    let _ = file.set_modified(SystemTime::now());
    let mapped = MappedBlock::checked(file, blob, true)?;
    if mapped.is_none() {
        tracing::warn!(block = %blob.hash, "a cached block is damaged; fetching it again");
        // Another process may have removed it first.
        let _ = fs::remove_file(path);
    }
    Ok(mapped)
}

/// Gives a fetched block its name, if it passes its check. The cache need not survive a crash.
fn admit(partial: NamedTempFile, path: &Path, blob: Blob) -> io::Result<Option<MappedBlock>> {
    let (file, name) = partial.into_parts();
    let mapped = MappedBlock::checked(file, blob, true)?;
    if mapped.is_some() {
        name.persist(path)?;
    }
    Ok(mapped)
}

/// Makes room for a block, and claims it with a locked file of the full size.
fn reserve(folder: &Path, needed: u64, limit: u64) -> Result<NamedTempFile> {
    let _lock = lock(folder).context("use the block cache in", folder)?;
    let used = evict(folder, limit.saturating_sub(needed)).context("clean", folder)?;
    if used.saturating_add(needed) > limit {
        return Err(Error::CacheFull {
            needed,
            used,
            limit,
        });
    }
    let claim = || {
        let partial = NamedTempFile::with_prefix_in(PARTIAL, folder)?;
        partial.as_file().lock_shared()?;
        partial.as_file().set_len(needed)?;
        Ok(partial)
    };
    claim().context("write to", folder)
}

/// Keeps other processes from counting or claiming room until the result is dropped.
fn lock(folder: &Path) -> io::Result<File> {
    // The blocks are the data itself, which S3 gave only to this user.
    Access::PRIVATE.folders().recursive(true).create(folder)?;
    let mut options = Access::PRIVATE.files();
    let file = options
        .append(true)
        .create(true)
        .open(folder.join("lock"))?;
    file.lock()?;
    Ok(file)
}

/// Removes what killed processes left, then the idle blocks that were mapped longest ago, until at
/// most `target` bytes remain or none is idle. Returns the bytes that remain.
fn evict(folder: &Path, target: u64) -> io::Result<u64> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let complete = name.parse::<Hash>().is_ok();
        if let (true, Ok(meta)) = (complete || name.starts_with(PARTIAL), entry.metadata()) {
            files.push((complete, meta.modified()?, meta.len(), entry.path()));
        }
    }
    files.sort();
    let mut used = files.iter().map(|file| file.2).sum();
    for (complete, _, bytes, path) in files {
        if complete && used <= target {
            break;
        }
        if let Ok(file) = File::open(&path)
            && file.try_lock().is_ok()
            && fs::remove_file(&path).is_ok()
        {
            used -= bytes;
        }
    }
    Ok(used)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{StoreSettings, names::BLOBS};

    /// A cache with room for two blocks, in front of a folder that holds three.
    async fn fixture(root: &Path) -> (Cache, Store, [Blob; 3]) {
        let store = Store::create(root.to_str().unwrap(), &StoreSettings::default()).await;
        fs::create_dir(root.join(BLOBS)).unwrap();
        let blobs = [1, 2, 3].map(|byte| {
            let hash = Hash::of(&[byte; 4096]);
            fs::write(root.join(BLOBS).join(hash.to_string()), [byte; 4096]).unwrap();
            Blob { hash, bytes: 4096 }
        });
        let settings = BlockCacheSettings {
            dir: Some(root.join("cache")),
            max_size: 8192,
        };
        (Cache::new(&settings), store.unwrap(), blobs)
    }

    #[tokio::test]
    async fn only_blocks_that_are_not_mapped_are_evicted() {
        let root = tempfile::tempdir().unwrap();
        let (cache, store, blobs) = fixture(root.path()).await;
        let held = || {
            blobs.map(|blob| {
                cache
                    .folder(&store)
                    .unwrap()
                    .join(blob.hash.to_string())
                    .exists()
            })
        };
        let first = cache.map(&store, blobs[0]).await.unwrap();
        let second = cache.map(&store, blobs[1]).await.unwrap();
        let full = cache.map(&store, blobs[2]).await;
        assert!(matches!(full, Err(Error::CacheFull { used: 8192, .. })));
        drop(second);
        assert_eq!(*cache.map(&store, blobs[2]).await.unwrap(), [3; 4096]);
        assert_eq!(held(), [true, false, true]);
        cache.drop_unmapped(&store).await.unwrap();
        assert_eq!(held(), [true, false, false]);
        assert_eq!(*first, [1; 4096]);
    }

    #[tokio::test]
    async fn no_other_user_has_access_to_the_cache() {
        use std::os::unix::fs::MetadataExt;
        let root = tempfile::tempdir().unwrap();
        let (cache, store, [blob, ..]) = fixture(root.path()).await;
        cache.map(&store, blob).await.unwrap();
        let modes: Vec<_> = walkdir::WalkDir::new(root.path().join("cache"))
            .into_iter()
            .map(|entry| entry.unwrap().metadata().unwrap().mode() & 0o777)
            .collect();
        assert_eq!(modes, [0o700, 0o700, 0o600, 0o600]);
    }

    #[tokio::test]
    async fn a_flipped_bit_is_fetched_again_from_the_cache_and_refused_from_the_store() {
        let root = tempfile::tempdir().unwrap();
        let (cache, store, [blob, ..]) = fixture(root.path()).await;
        let mut flipped = [1; 4096];
        flipped[77] ^= 4;
        let cached = cache.folder(&store).unwrap().join(blob.hash.to_string());
        drop(cache.map(&store, blob).await.unwrap());
        fs::write(&cached, flipped).unwrap();
        assert_eq!(*cache.map(&store, blob).await.unwrap(), [1; 4096]);
        fs::write(root.path().join(BLOBS).join(blob.hash.to_string()), flipped).unwrap();
        assert_eq!(*cache.map(&store, blob).await.unwrap(), [1; 4096]);
        fs::remove_file(cached).unwrap();
        assert!(matches!(
            cache.map(&store, blob).await,
            Err(Error::Corrupt(_))
        ));
        assert_eq!(
            fs::read_dir(cache.folder(&store).unwrap()).unwrap().count(),
            1
        );
    }
}
