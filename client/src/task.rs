//! Keeps arithmetic off the threads that run an application's tasks.

use tokio::task::spawn_blocking;

use crate::Error;

pub(crate) async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work)
        .await
        .map_err(|error| Error::Runtime(error.to_string()))
}
