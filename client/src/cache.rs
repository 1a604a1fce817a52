//! Keeps indexes and hints on disk, under their hashes, in one folder for each store.
//!
//! A download grows as `HASH.part` under a file lock, so it resumes after an interruption and
//! concurrent processes fetch it once. It gets its name only when its hash is right, and is never
//! written to again.

use std::{
    env,
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use cbpir_core::{Hash, RandomId, data::Blob};
use memmap2::Mmap;
use reqwest::Method;
use tokio::time::sleep;

use crate::{
    Error, Stage,
    http::{Endpoint, Request},
    progress::Reporter,
    task::off_runtime,
};

const RANGE_BYTES: u64 = 4 << 20;

pub(crate) struct Cache {
    folder: PathBuf,
    /// Stands in where the user's cache folder cannot be written to.
    _temporary: Option<tempfile::TempDir>,
}

impl Cache {
    pub(crate) fn open(chosen: Option<&Path>, store: RandomId) -> Result<Self, Error> {
        let from_env = env::var_os("CBPIR_CACHE_DIR").filter(|value| !value.is_empty());
        let chosen = chosen.map(Path::to_owned).or(from_env.map(PathBuf::from));
        let usable = |root: &Path| {
            let folder = root.join(store.to_string());
            fs::create_dir_all(&folder).map(|()| Self {
                folder,
                _temporary: None,
            })
        };
        if let Some(root) = chosen {
            return usable(&root).map_err(failed(&root));
        }
        if let Some(Ok(cache)) = dirs::cache_dir().map(|root| usable(&root.join("cbpir"))) {
            return Ok(cache);
        }
        let temporary = tempfile::tempdir().map_err(failed(&env::temp_dir()))?;
        Ok(Self {
            folder: temporary.path().into(),
            _temporary: Some(temporary),
        })
    }

    pub(crate) fn has(&self, blob: &Blob) -> bool {
        self.path(blob).exists()
    }

    /// Deletes what belongs to no snapshot that is served any more. A process that has mapped a
    /// file keeps it until it lets go.
    pub(crate) fn keep_only(&self, served: &[Hash]) {
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let path = entry.path();
            let hash = path
                .file_stem()
                .and_then(|name| name.to_str()?.parse::<Hash>().ok());
            let is_unused = || File::open(&path).is_ok_and(|file| file.try_lock().is_ok());
            if hash.is_some_and(|hash| !served.contains(&hash)) && is_unused() {
                let _ = fs::remove_file(&path);
            }
        }
    }

    /// Maps `blob`, verified, and returns how many of its bytes had to be downloaded.
    pub(crate) async fn fetch(
        &self,
        blob: Blob,
        from: &Endpoint,
        progress: &Reporter,
    ) -> Result<(Mmap, u64), Error> {
        let path = self.path(&blob);
        let part_path = path.with_extension("part");
        let mut part = loop {
            if let Some(mapped) = verified(&path, blob).await? {
                return Ok((mapped, 0));
            }
            let part = File::options()
                .append(true)
                .read(true)
                .create(true)
                .open(&part_path);
            let part = part.map_err(failed(&part_path))?;
            match part.try_lock() {
                // Otherwise its last holder has just finished it, and this is the finished file.
                Ok(()) if is_at(&part, &part_path) => break part,
                Ok(()) | Err(TryLockError::WouldBlock) => sleep(Duration::from_millis(50)).await,
                Err(TryLockError::Error(error)) => return Err(failed(&part_path)(error)),
            }
        };
        if let Some(mapped) = verified(&path, blob).await? {
            let _ = fs::remove_file(&part_path);
            return Ok((mapped, 0));
        }
        let mut downloaded = 0;
        loop {
            let resumed = part
                .metadata()
                .map_err(failed(&part_path))?
                .len()
                .min(blob.bytes);
            for start in (resumed..blob.bytes).step_by(RANGE_BYTES as usize) {
                let end = blob.bytes.min(start + RANGE_BYTES);
                let request =
                    Request::new(Method::GET, format!("v1/blobs/{}", blob.hash), end - start);
                let bytes = from.send(&request.range(start..end)).await?.body;
                if bytes.len() as u64 != end - start {
                    return Err(Error::protocol("a download has the wrong size"));
                }
                part.write_all(&bytes).map_err(failed(&part_path))?;
                downloaded += end - start;
                progress.report(Stage::Setup, end, blob.bytes);
            }
            if let Some(mapped) = verified(&part_path, blob).await? {
                fs::rename(&part_path, &path).map_err(failed(&path))?;
                return Ok((mapped, downloaded));
            }
            part.set_len(0).map_err(failed(&part_path))?;
            // What was resumed may have been the fault, so that is fetched once more.
            if resumed == 0 {
                return Err(Error::protocol("a download does not match its hash"));
            }
        }
    }

    fn path(&self, blob: &Blob) -> PathBuf {
        self.folder.join(blob.hash.to_string())
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let own = file.try_clone().and_then(same_file::Handle::from_file);
    own.is_ok_and(|own| same_file::Handle::from_path(path).is_ok_and(|there| own == there))
}

/// The file at `path`, mapped, if it is there and is `blob`.
async fn verified(path: &Path, blob: Blob) -> Result<Option<Mmap>, Error> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file.map_err(failed(path))?,
    };
    #[allow(unsafe_code)]
    // SAFETY: a file is changed only as `HASH.part`, by the holder of its lock, who has by then
    // dropped the mapping that failed this check. One that passes is never written to again.
    let mapped = unsafe { Mmap::map(&file) }.map_err(failed(path))?;
    let is_right =
        move |mapped: &Mmap| mapped.len() as u64 == blob.bytes && Hash::of(mapped) == blob.hash;
    off_runtime(move || Some(mapped).filter(is_right)).await
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Cache(format!("{path:?}: {error}"))
}
