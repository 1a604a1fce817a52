//! The names of a store's objects, the requests on them, and the errors that those give.

use std::fmt;

use bytes::Bytes;
use cbpir_core::data::FormatError;
use futures_util::TryStreamExt;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode, path::Path};

use crate::{
    Store,
    error::{Error, Result},
};

pub(crate) const IDENTITY: &str = "store.json";
pub(crate) const BLOBS: &str = "blobs";
pub(crate) const MANIFESTS: &str = "manifests";
pub(crate) const HINTS: &str = "hints";
pub(crate) const POINTERS: &str = "published";
pub(crate) const LOCK: &str = "lock";
pub(crate) const LEASES: &str = "leases";
/// In a local store, each build keeps its unfinished files in a folder under this one.
pub(crate) const STAGING: &str = "staging";

/// The largest object that is read whole. A manifest of the most blocks takes 4.2 MiB.
const MAX_DESCRIPTION: u64 = 16 << 20;

pub(crate) fn path_in(folder: &str, name: impl fmt::Display) -> Path {
    Path::from(format!("{folder}/{name}"))
}

pub(crate) fn pointer_path(number: u64) -> Path {
    path_in(POINTERS, format_args!("{number:020}"))
}

/// The name that an unfinished file was to get: object_store writes `name#1` and then renames it.
pub(crate) fn intended_name(file: &str) -> Option<&str> {
    let (name, count) = file.rsplit_once('#')?;
    count.parse::<u32>().is_ok().then_some(name)
}

/// Turns a missing object into `None`.
pub(crate) fn if_present<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Store {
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

    pub(crate) async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        let written = self.objects.put(path, bytes.into()).await;
        written
            .map(drop)
            .map_err(|cause| self.failed("write", path, cause))
    }

    /// Writes `path`, or returns `false` if it exists.
    pub(crate) async fn put_new(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        match self
            .objects
            .put_opts(path, bytes.into(), PutMode::Create.into())
            .await
        {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            Err(cause) => Err(self.failed("write", path, cause)),
        }
    }

    pub(crate) async fn delete(&self, path: &Path) -> Result<()> {
        match self.objects.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failed("delete", path, cause)),
        }
    }

    pub(crate) fn name_of(&self, path: &Path) -> String {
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
        FormatError::damaged(what, cause).into()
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
