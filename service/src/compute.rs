//! Keeps arithmetic off tokio's threads.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::sync::oneshot;

use crate::ApiError;

/// Runs `work` on rayon's global pool, unless the caller has stopped waiting by then.
pub async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    let (reply, result) = oneshot::channel();
    rayon::spawn_fifo(move || {
        // A panic that left this closure would abort the process.
        if !reply.is_closed()
            && let Ok(value) = catch_unwind(AssertUnwindSafe(work))
        {
            let _ = reply.send(value);
        }
    });
    result
        .await
        .map_err(|_| ApiError::internal("a computation failed"))
}
