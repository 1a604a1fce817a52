//! Ctrl-C and SIGTERM.

use std::{cell::Cell, time::Duration};

use anyhow::Context as _;
use tokio::{
    runtime::Handle,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

use crate::context::Context;

/// How long an interrupted command's tasks may go on, which close its sessions on their servers.
const FAREWELL: Duration = Duration::from_secs(3);
const FAREWELL_POLL: Duration = Duration::from_millis(10);

/// Runs `command` until it ends or a signal drops it. One that has taken [`Context::stop_request`]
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
    let is_signalled = Cell::new(false);
    let last_signal = async {
        next().await;
        is_signalled.set(true);
        if context.ask_to_stop() {
            next().await;
        }
    };
    let outcome = tokio::select! {
        outcome = command => outcome,
        () = last_signal => Err(context.interrupted()),
    };
    if is_signalled.get() {
        let _ = timeout(FAREWELL, tasks_end()).await;
    }
    outcome
}

async fn tasks_end() {
    while Handle::current().metrics().num_alive_tasks() > 0 {
        sleep(FAREWELL_POLL).await;
    }
}

/// Runs `work` where it does not keep a signal from being noticed.
pub(crate) async fn interruptible<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
