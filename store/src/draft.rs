//! Writing a snapshot. Every object appears whole or not at all, and the pointer comes last.

use std::{sync::Arc, time::Duration};

use cbpir_core::{
    Hash,
    format::{Blob, Manifest},
};
use tokio::time::sleep;

use crate::{
    Access, History, Pointer, Staged, Staging, Store, StoreSettings,
    error::{Context, Error, Result},
    folder,
    lock::Lock,
    names::{BLOBS, IDENTITY, LOCK, Name, Role},
    s3,
    staging::{describe, install},
    task::{on_task, on_thread},
    undo::{Additions, NewFolder},
};

/// The pause before asking again for a lock.
const PAUSE: Duration = Duration::from_millis(250);

/// A snapshot that is being written. Drafts may run side by side, and keep `gc` out.
///
/// If a draft in a folder ends or is dropped without publishing, what it added is removed, unless
/// another draft is open. In S3 its blobs stay, and spare the next attempt their upload. Whatever
/// stays goes at the next [`Store::gc`].
pub struct Draft {
    store: Store,
    /// Fields are dropped in order, and the two below need the store alone.
    lock: Arc<Lock>,
    additions: Option<Additions>,
    new_folder: Option<NewFolder>,
}

impl Draft {
    /// Begins a draft in `store`. While `gc` has the store, it calls `waiting` now and then.
    pub async fn begin(store: &Store, waiting: impl Fn()) -> Result<Self> {
        let lock = loop {
            if let Some(lock) = Lock::try_take(store, Role::Build).await? {
                break Arc::new(lock);
            }
            waiting();
            sleep(PAUSE).await;
        };
        store.check_in_place().await?;
        Ok(Self {
            store: store.clone(),
            lock,
            additions: Additions::from_now(store).await?,
            new_folder: None,
        })
    }

    /// Begins a draft in the store at `location`, which it makes if there is none. If nothing is
    /// published, a local folder that was empty or missing is so again.
    pub async fn begin_at(
        location: &str,
        settings: &StoreSettings,
        waiting: impl Fn(),
    ) -> Result<Self> {
        let new_folder = NewFolder::at(location);
        let store = Store::create(location, settings).await?;
        let draft = Self::begin(&store, waiting).await?;
        Ok(Self {
            new_folder,
            ..draft
        })
    }

    /// The store that is written to.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Gives a new local store no more than `access`. Call it before anything is staged.
    pub fn limit_access(&self, access: Access) -> Result<()> {
        let Some(root) = self.store.folder() else {
            return Ok(());
        };
        // A folder that was there before is the user's, and stays as it is.
        let is_made = self.new_folder.as_ref().is_some_and(NewFolder::was_missing);
        let made = is_made.then(|| root.to_owned());
        for path in made
            .into_iter()
            .chain([IDENTITY, LOCK].map(|file| root.join(file)))
        {
            access
                .limit(&path)
                .context("set the permissions of", &path)?;
        }
        Ok(())
    }

    /// Makes a folder for new blobs, if the store is local.
    pub fn staging(&self) -> Result<Option<Arc<Staging>>> {
        let staging = self.store.folder().map(Staging::new).transpose()?;
        Ok(staging.map(Arc::new))
    }

    /// Stores a staged file durably under its hash.
    pub async fn put_blob(&self, Staged { file, name, copy }: Staged) -> Result<Blob> {
        let store = &self.store;
        if let (Some(root), Some(name)) = (store.folder(), name) {
            let (root, blobs) = (root.to_owned(), root.join(BLOBS));
            // The thread may outlive an interrupted build and its store, so it makes no folder.
            folder::make_in_parent(&blobs, Access::of_store(&root)).context("write to", &blobs)?;
            return on_thread(move || install(file, copy, name, &root).context("write to", &blobs))
                .await;
        }
        let (blob, file) = on_thread(move || match describe(&file) {
            Ok(blob) => Ok((blob, file)),
            Err(cause) => Err(Error::io("read a temporary file", cause)),
        })
        .await?;
        match store.check_present(blob).await {
            Err(error) if error.is_damage() => {
                s3::upload(store, file, blob.bytes, &Name::Blob(blob.hash).path()).await?;
            }
            present => present?,
        }
        Ok(blob)
    }

    /// Stores a manifest, and returns the name of its snapshot.
    pub async fn put_manifest(&self, manifest: &Manifest) -> Result<Hash> {
        let bytes = manifest.encode();
        let snapshot = Hash::of(&bytes);
        let path = Name::Manifest(snapshot).path();
        self.store.put(&path, bytes).await?;
        Ok(snapshot)
    }

    /// Writes `pointer` directly after the `history` that it was made from. If another has come
    /// between, this fails with [`Error::Overtaken`], and the draft may go on.
    ///
    /// A pointer cannot be taken back, so publishing goes on even if this call is dropped.
    pub async fn publish(&mut self, history: &History, pointer: Pointer) -> Result<()> {
        self.lock.check()?;
        self.set_kept(true);
        let (store, history, lock) = (self.store.clone(), history.clone(), self.lock.clone());
        let outcome = on_task(async move {
            // `gc` stays out until it can see the pointer.
            let _lock = lock;
            store.raise_format().await?;
            history.append(pointer).await
        });
        let outcome = outcome.await;
        if matches!(outcome, Err(Error::Overtaken)) {
            self.set_kept(false);
        }
        outcome
    }

    /// Leaves what it has added in the store, for a later draft to publish.
    pub fn keep(&mut self) {
        self.set_kept(true);
    }

    /// Does what dropping does, and waits for all of it.
    pub async fn end(self) {
        drop(self.lock);
        if let Some(additions) = self.additions {
            additions.remove().await;
        }
    }

    fn set_kept(&mut self, is_kept: bool) {
        if let Some(additions) = &mut self.additions {
            additions.is_kept = is_kept;
        }
        if let Some(new_folder) = &mut self.new_folder {
            new_folder.is_kept = is_kept;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, pin::pin};

    use futures_util::poll;
    use tempfile::TempDir;

    use super::*;

    async fn new_draft() -> (TempDir, Draft) {
        let root = tempfile::tempdir().unwrap();
        let (location, settings) = (root.path().join("store"), StoreSettings::default());
        let draft = Draft::begin_at(location.to_str().unwrap(), &settings, || {}).await;
        (root, draft.unwrap())
    }

    async fn history(store: &Store) -> History {
        store.history(Default::default()).await.unwrap()
    }

    #[tokio::test]
    async fn a_snapshot_is_published_only_directly_after_the_one_that_it_names() {
        let (_root, mut draft) = new_draft().await;
        let [first, second, late] = [b"1", b"2", b"3"].map(|name| Hash::of(name));
        let mut seen = Vec::new();
        for snapshot in [first, second] {
            let history = history(&draft.store).await;
            let pointer = Pointer::Snapshot(history.next(snapshot, false));
            draft.publish(&history, pointer).await.unwrap();
            seen.push(history);
        }
        for history in seen {
            let pointer = Pointer::Snapshot(history.next(late, false));
            let outcome = draft.publish(&history, pointer).await;
            assert!(matches!(outcome, Err(Error::Overtaken)));
        }
        assert_eq!(history(&draft.store).await.numbers(), [2, 1]);
    }

    #[tokio::test]
    async fn a_draft_that_is_dropped_as_it_publishes_keeps_gc_out_until_it_has() {
        let (_root, mut draft) = new_draft().await;
        let store = draft.store.clone();
        let empty = history(&store).await;
        assert!(poll!(pin!(draft.publish(&empty, Pointer::Dropped))).is_pending());
        drop(draft);
        // No other task runs on this one thread before the test yields.
        let take = async || Lock::try_take(&store, Role::Gc).await.unwrap();
        assert!(take().await.is_none());
        while take().await.is_none() {
            tokio::task::yield_now().await;
        }
        assert_eq!(history(&store).await.numbers(), [1]);
    }

    #[tokio::test]
    async fn a_draft_waits_for_gc() {
        let (_root, draft) = new_draft().await;
        let store = draft.store.clone();
        let Draft { lock, .. } = draft;
        drop(lock);
        let gc = std::sync::Mutex::new(Lock::try_take(&store, Role::Gc).await.unwrap());
        let end_gc = || drop(gc.lock().unwrap().take().expect("gc is running"));
        Draft::begin(&store, end_gc).await.unwrap();
        assert!(gc.lock().unwrap().is_none());
    }

    #[tokio::test]
    async fn a_late_blob_does_not_bring_a_removed_store_back() {
        let (root, draft) = new_draft().await;
        let staged = draft.staging().unwrap().unwrap().new_file().unwrap();
        fs::remove_dir_all(root.path().join("store")).unwrap();
        assert!(draft.put_blob(staged).await.is_err());
        assert!(!root.path().join("store").exists());
    }
}
