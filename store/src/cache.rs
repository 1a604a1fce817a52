//! Keeps blocks from S3 on disk, so that a worker that restarts need not fetch them again.
//!
//! The folder is the only state. Its files are copied into memory and checked there, so any of them
//! may go at any time, and processes share the folder without a lock. A cache that cannot be used
//! costs time, and never a block.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use cbpir_core::{Hash, format::Blob};
use tempfile::NamedTempFile;

use crate::{
    Access, BlockCacheSettings, Store,
    block::{Found, read_file},
    error::{Context, Error, Result},
    task::on_thread,
};

const PARTIAL: &str = "partial-";

/// A partial file that nobody has written to for this long was left by a killed process.
const ABANDONED: Duration = Duration::from_secs(600);

pub(crate) struct Cache {
    /// Missing if the settings name none and the user has no cache folder.
    root: Option<PathBuf>,
    limit: u64,
}

impl Cache {
    pub(crate) fn new(settings: &BlockCacheSettings) -> Self {
        let usual = || Some(dirs::cache_dir()?.join("cbpir-blocks"));
        Self {
            root: settings.dir.clone().or_else(usual),
            limit: settings.max_size,
        }
    }

    fn folder(&self, store: &Store) -> Result<PathBuf> {
        let root = self.root.as_ref().ok_or_else(|| {
            Error::Usage("this user has no cache folder; set block_cache.dir".into())
        })?;
        Ok(root.join(store.id().to_string()))
    }

    pub(crate) async fn load(&self, store: &Store, blob: Blob) -> Result<Bytes> {
        match self.reuse(store, blob).await {
            Ok(Found::Block(block)) => return Ok(block),
            Ok(Found::Damage) => {
                tracing::warn!(block = %blob.hash, "a cached block is damaged; fetching it again");
            }
            // Whatever keeps the cache from being read is reported when it cannot be written.
            Ok(Found::Nothing) | Err(_) => {}
        }
        let block = store.read_whole(blob).await?;
        if let Err(error) = self.keep(store, blob.hash, block.clone()).await {
            tracing::warn!(block = %blob.hash, %error, "a block is not cached");
        }
        Ok(block)
    }

    pub(crate) async fn remove(&self, store: &Store, hash: Hash) {
        if let Ok(folder) = self.folder(store) {
            // It may have been evicted, or never have fitted.
            let _ = tokio::fs::remove_file(folder.join(hash.to_string())).await;
        }
    }

    async fn reuse(&self, store: &Store, blob: Blob) -> Result<Found> {
        let path = self.folder(store)?.join(blob.hash.to_string());
        on_thread(move || {
            let found = read_file(&path, blob).context("read", &path)?;
            if let Found::Block(_) = found {
                // The time only orders evictions.
                let _ = File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
            }
            Ok(found)
        })
        .await
    }

    async fn keep(&self, store: &Store, hash: Hash, block: Bytes) -> Result<()> {
        let Some(room) = self.limit.checked_sub(block.len() as u64) else {
            return Ok(());
        };
        let folder = self.folder(store)?;
        let write = move |folder: &Path| {
            // The blocks are the data itself, which S3 gave only to this user.
            Access::PRIVATE.folders().recursive(true).create(folder)?;
            evict(folder, room)?;
            let mut partial = NamedTempFile::with_prefix_in(PARTIAL, folder)?;
            partial.write_all(&block)?;
            partial.persist(folder.join(hash.to_string()))?;
            io::Result::Ok(())
        };
        on_thread(move || write(&folder).context("write to the block cache in", &folder)).await
    }
}

/// Removes what killed processes left, and then the blocks that were loaded longest ago, until at
/// most `target` bytes of blocks remain. Another process may remove any file first.
fn evict(folder: &Path, target: u64) -> io::Result<()> {
    let mut blocks = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let Ok(meta) = entry.metadata() else { continue };
        let (name, modified) = (entry.file_name(), meta.modified()?);
        let name = name.to_string_lossy();
        if name.parse::<Hash>().is_ok() {
            blocks.push((modified, meta.len(), entry.path()));
        } else if name.starts_with(PARTIAL) && modified.elapsed().is_ok_and(|age| age > ABANDONED) {
            let _ = fs::remove_file(entry.path());
        }
    }
    blocks.sort();
    let mut used: u64 = blocks.iter().map(|(_, bytes, _)| bytes).sum();
    for (_, bytes, path) in blocks {
        if used <= target {
            break;
        }
        match fs::remove_file(path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => used -= bytes,
        }
    }
    Ok(())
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

    fn age(path: &Path, by: Duration) {
        let file = File::open(path).unwrap();
        file.set_modified(SystemTime::now() - by).unwrap();
    }

    #[tokio::test]
    async fn a_full_cache_drops_the_block_that_was_loaded_longest_ago_and_what_was_abandoned() {
        let root = tempfile::tempdir().unwrap();
        let (cache, store, blobs) = fixture(root.path()).await;
        let folder = cache.folder(&store).unwrap();
        let files = blobs.map(|blob| folder.join(blob.hash.to_string()));
        let held = || files.each_ref().map(|file| file.exists());
        cache.load(&store, blobs[0]).await.unwrap();
        let second = cache.load(&store, blobs[1]).await.unwrap();
        let partials = ["partial-old", "partial-new"].map(|name| folder.join(name));
        partials
            .iter()
            .for_each(|file| fs::write(file, "").unwrap());
        age(&partials[0], 2 * ABANDONED);
        age(&files[0], 2 * ABANDONED);
        age(&files[1], ABANDONED);
        cache.load(&store, blobs[0]).await.unwrap();

        assert_eq!(*cache.load(&store, blobs[2]).await.unwrap(), [3; 4096]);
        assert_eq!(held(), [true, false, true]);
        assert_eq!(partials.map(|file| file.exists()), [false, true]);
        assert_eq!(*second, [2; 4096]);
        cache.remove(&store, blobs[0].hash).await;
        assert_eq!(held(), [false, false, true]);
    }

    #[tokio::test]
    async fn a_cache_that_cannot_be_written_costs_no_block() {
        let root = tempfile::tempdir().unwrap();
        let (cache, store, [blob, ..]) = fixture(root.path()).await;
        fs::write(root.path().join("cache"), "not a folder").unwrap();
        assert_eq!(*cache.load(&store, blob).await.unwrap(), [1; 4096]);
    }

    #[tokio::test]
    async fn no_other_user_has_access_to_the_cache() {
        use std::os::unix::fs::MetadataExt;
        let root = tempfile::tempdir().unwrap();
        let (cache, store, [blob, ..]) = fixture(root.path()).await;
        cache.load(&store, blob).await.unwrap();
        let modes: Vec<_> = walkdir::WalkDir::new(root.path().join("cache"))
            .into_iter()
            .map(|entry| entry.unwrap().metadata().unwrap().mode() & 0o777)
            .collect();
        assert_eq!(modes, [0o700, 0o700, 0o600]);
    }

    #[tokio::test]
    async fn a_flipped_bit_is_fetched_again_from_the_cache_and_refused_from_the_store() {
        let root = tempfile::tempdir().unwrap();
        let (cache, store, [blob, ..]) = fixture(root.path()).await;
        let mut flipped = [1; 4096];
        flipped[77] ^= 4;
        let cached = cache.folder(&store).unwrap().join(blob.hash.to_string());
        cache.load(&store, blob).await.unwrap();
        fs::write(&cached, flipped).unwrap();
        assert_eq!(*cache.load(&store, blob).await.unwrap(), [1; 4096]);
        fs::write(root.path().join(BLOBS).join(blob.hash.to_string()), flipped).unwrap();
        assert_eq!(*cache.load(&store, blob).await.unwrap(), [1; 4096]);
        fs::remove_file(&cached).unwrap();
        assert!(matches!(
            cache.load(&store, blob).await,
            Err(Error::Corrupt(_))
        ));
        assert!(!cached.exists());
    }
}
