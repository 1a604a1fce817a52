//! Removes what a build added to a local store, if it does not come to publishing.

use std::collections::HashSet;

use cbpir_core::Hash;

use crate::{Store, error::Result, store::Place, task::finish_in_drop};

/// Whatever appears in a store from some moment on. Dropping this removes it, unless a published
/// snapshot needs it or another build is at work. What stays is left to [`Store::gc`].
pub(super) struct Additions {
    store: Store,
    /// What was there before, or nothing once the additions are kept or removed.
    before: Option<HashSet<Hash>>,
}

impl Additions {
    /// Nothing for S3, where stored blocks spare the next attempt their upload.
    pub(super) async fn from_now(store: &Store) -> Result<Option<Self>> {
        let Place::Folder(_) = &*store.place else {
            return Ok(None);
        };
        Ok(Some(Self {
            store: store.clone(),
            before: Some(store.stored_hashes().await?),
        }))
    }

    /// Leaves the store as it is.
    pub(super) fn keep(&mut self) {
        self.before = None;
    }

    /// Does what dropping does, and waits for all of it.
    pub(super) async fn remove(mut self) {
        if let Some(before) = self.before.clone() {
            let _ = self.store.remove_unneeded_except(before).await;
        }
        self.keep();
    }
}

impl Drop for Additions {
    fn drop(&mut self) {
        if let Some(before) = self.before.take() {
            let store = self.store.clone();
            finish_in_drop(async move { store.remove_unneeded_except(before).await });
        }
    }
}
