//! Uploads a file, in parts if it is large.

use std::{fs::File, os::unix::fs::FileExt, sync::Arc};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use object_store::{MultipartUpload, ObjectStoreExt, PutPayload, path::Path};

use crate::{
    Store,
    error::{Error, Result},
    task::{finish_in_drop, on_thread},
};

/// Large enough that the largest block stays under S3's 10,000 parts.
const PART_BYTES: u64 = 8 << 20;
const PARTS_AT_ONCE: usize = 3;

/// An upload in parts. S3 keeps, and bills, the parts of one that is neither completed nor aborted.
struct Upload(Option<Box<dyn MultipartUpload>>);

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some(mut upload) = self.0.take() {
            finish_in_drop(async move { upload.abort().await });
        }
    }
}

/// Copies the `bytes` of `file` to `path`.
pub(crate) async fn upload(store: &Store, file: File, bytes: u64, path: &Path) -> Result<()> {
    let file = Arc::new(file);
    let read = |start: u64| {
        let file = file.clone();
        on_thread(move || {
            let mut part = vec![0; PART_BYTES.min(bytes - start) as usize];
            let read = file.read_exact_at(&mut part, start);
            read.map_err(|cause| Error::io("read a temporary file", cause))?;
            Ok(PutPayload::from(part))
        })
    };
    let failed = |cause| store.failed("write", path, cause);
    if bytes <= PART_BYTES {
        return store
            .objects
            .put(path, read(0).await?)
            .await
            .map(drop)
            .map_err(failed);
    }
    let mut guard = Upload(None);
    let upload = guard
        .0
        .insert(store.objects.put_multipart(path).await.map_err(failed)?);
    stream::iter((0..bytes).step_by(PART_BYTES as usize))
        .then(read)
        .map_ok(|part| upload.put_part(part).map_err(failed))
        .try_buffer_unordered(PARTS_AT_ONCE)
        .try_collect::<()>()
        .await?;
    upload.complete().await.map_err(failed)?;
    guard.0 = None;
    Ok(())
}
