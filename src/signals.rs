//! Ctrl-C and SIGTERM.

use std::time::Duration;

use anyhow::Context as _;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::sleep,
};

use crate::{context::Context, exit::Exit};

/// The time for an interrupted command's sessions to be closed on their servers.
const FAREWELL: Duration = Duration::from_millis(200);

/// Runs `command` until it ends or a signal drops it. One that has taken [`Context::stop_token`]
/// is only told to stop by the first signal, and dropped by the second.
pub(crate) async fn supervise(
    command: impl Future<Output = anyhow::Result<()>>,
    context: &Context,
) -> anyhow::Result<()> {
    let watch = |kind| signal(kind).context("cannot watch for signals");
    let mut interrupt = watch(SignalKind::interrupt())?;
    let mut terminate = watch(SignalKind::terminate())?;
    let mut next = async || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    };
    let last_signal = async {
        next().await;
        if context.ask_to_stop() {
            next().await;
        }
    };
    tokio::select! {
        outcome = command => return outcome,
        () = last_signal => {}
    }
    sleep(FAREWELL).await;
    Err(Exit::Interrupted.into())
}

/// Runs `work` where it does not keep a signal from being noticed.
pub(crate) async fn interruptible<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
