//! Ways to keep slow work off tokio's threads.

use std::{panic, sync::mpsc, thread, time::Duration};

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::oneshot,
};

use crate::error::{Error, Result};

/// Runs `work` on a thread of its own. Unlike tokio's blocking pool, that does not hold up the
/// process's exit while it hashes a large block or waits on a pipe.
pub async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = oneshot::channel();
    let run = move || drop(sender.send(panic::catch_unwind(panic::AssertUnwindSafe(work))));
    let started = thread::Builder::new().name("store".into()).spawn(run);
    started.map_err(|cause| Error::io("start a thread", cause))?;
    let outcome = receiver.await.map_err(|_| Error::Cancelled)?;
    outcome.unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Runs `work` to its end, even if the caller is dropped.
pub(crate) async fn on_task<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let outcome = tokio::spawn(work).await;
    outcome.unwrap_or_else(|error| match error.try_into_panic() {
        Ok(payload) => panic::resume_unwind(payload),
        Err(_) => Err(Error::Cancelled),
    })
}

/// Runs `cleanup` from a destructor, and waits briefly for it where the runtime allows that.
pub(crate) fn finish_in_drop(cleanup: impl Future<Output: Send> + Send + 'static) {
    let Ok(runtime) = Handle::try_current() else {
        return;
    };
    let (done, finished) = mpsc::channel::<()>();
    runtime.spawn(async move {
        cleanup.await;
        drop(done);
    });
    if runtime.runtime_flavor() == RuntimeFlavor::MultiThread {
        let _ = tokio::task::block_in_place(|| finished.recv_timeout(Duration::from_secs(3)));
    }
}
