//! The requests on a store's objects, and the errors that those give.

use std::time::SystemTime;

use bytes::Bytes;
use cbpir_core::format::FormatError;
use futures_util::TryStreamExt;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode, path::Path};

use crate::{
    Access, Store,
    error::{Context, Error, Result},
    folder,
    names::Name,
    s3::{ACCESS_DENIED, Refusal},
};

/// The largest object that is read whole. A manifest of the most blocks takes 4.2 MiB.
const MAX_DESCRIPTION: u64 = 16 << 20;

/// One of a store's own objects, as a listing shows it.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Listed {
    pub(crate) name: Name,
    pub(crate) bytes: u64,
    pub(crate) modified: SystemTime,
    /// Differs if the object was replaced, even within one tick of the clock.
    pub(crate) version: Option<String>,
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

    /// The store's own objects under `prefix`. Whatever has another name is passed over.
    pub(crate) async fn list(&self, prefix: &str) -> Result<Vec<Listed>> {
        if let Some(root) = self.folder() {
            let (root, prefix) = (root.to_owned(), prefix.to_owned());
            let listing = tokio::task::spawn_blocking(move || folder::list(&root, &prefix));
            return listing.await.map_err(|_| Error::Cancelled)?;
        }
        let prefix = Path::from(prefix);
        let listed = self.objects.list(Some(&prefix)).try_collect().await;
        let listed: Vec<_> = listed.map_err(|cause| self.failed("list", &prefix, cause))?;
        let own = |meta: ObjectMeta| {
            Some(Listed {
                name: Name::parse(meta.location.as_ref())?,
                bytes: meta.size,
                modified: meta.last_modified.into(),
                version: meta.e_tag,
            })
        };
        Ok(listed.into_iter().filter_map(own).collect())
    }

    pub(crate) async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        match self.write(path, bytes, PutMode::Overwrite).await? {
            true => Ok(()),
            // S3 answers so if another write to the same name is under way.
            false => Err(Error::Busy(
                "another process is writing the same object; try again",
            )),
        }
    }

    /// Writes `path`, or returns `false` if it exists.
    pub(crate) async fn put_new(&self, path: &Path, bytes: Vec<u8>) -> Result<bool> {
        self.write(path, bytes, PutMode::Create).await
    }

    /// Fails unless [`Store::put_new`] leaves an object alone that is `written` already, and whose
    /// contents do not matter. Some services ignore the condition, and report success.
    pub(crate) async fn check_refuses_second_write(&self, written: &Path) -> Result<()> {
        let again = self.write(written, "written twice".into(), PutMode::Create);
        match again.await? {
            true => Err(self.lacks_conditional_writes()),
            false => Ok(()),
        }
    }

    fn lacks_conditional_writes(&self) -> Error {
        Error::Usage(format!(
            "the service of {} does not honour If-None-Match on writes, so one build or update \
             could silently undo another; use another service, or a folder",
            self.location
        ))
    }

    async fn write(&self, path: &Path, bytes: Vec<u8>, mode: PutMode) -> Result<bool> {
        // object_store gives a file the usual permissions, so its folder is closed beforehand.
        let local = self
            .folder()
            .map(|root| (Access::of_store(root), root.join(path.as_ref())));
        if let Some((access, file)) = &local
            && let Some(parent) = file.parent()
        {
            folder::make(parent, *access).context("write to", parent)?;
        }
        let is_conditional = mode == PutMode::Create;
        let is_unsupported = |cause: &_| {
            Refusal::quoted_in(&innermost(cause)).is_some_and(|refusal| refusal.is_unsupported())
        };
        match self.objects.put_opts(path, bytes.into(), mode.into()).await {
            Ok(_) => {}
            Err(object_store::Error::AlreadyExists { .. }) => return Ok(false),
            Err(cause) if is_conditional && is_unsupported(&cause) => {
                return Err(self.lacks_conditional_writes());
            }
            Err(cause) => return Err(self.failed("write", path, cause)),
        }
        if let Some((access, file)) = &local {
            access.limit(file).context("set the permissions of", file)?;
        }
        Ok(true)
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
        let said = innermost(&cause);
        match (cause, Refusal::quoted_in(&said)) {
            (NotFound { .. }, _) if verb == "read" => Error::Missing(self.name_of(path)),
            (_, Some(refusal)) => Error::io(action, refusal),
            (NotFound { .. }, None) => Error::io(action, "the bucket or folder does not exist"),
            (PermissionDenied { .. } | Unauthenticated { .. }, None) => {
                Error::io(action, ACCESS_DENIED)
            }
            (_, None) => Error::io(action, said),
        }
    }
}

/// The outer layers of an error only repeat the path and count the retries.
fn innermost(error: &object_store::Error) -> String {
    let first: &dyn std::error::Error = error;
    let chain = std::iter::successors(Some(first), |error| error.source());
    chain.last().unwrap_or(first).to_string()
}
