//! Ctrl-C and SIGTERM.

use std::{io, time::Duration};

use anyhow::Context as _;
use tokio::{signal, time::sleep};

use crate::{
    commands::{Command, Context},
    exit::Exit,
};

/// The time for an interrupted command's sessions to be closed on their servers.
const FAREWELL: Duration = Duration::from_millis(200);

/// Runs `command` until it ends or a signal drops it. A command that winds down by itself is only
/// told to stop by the first signal, and dropped by the second.
pub(crate) async fn supervise(command: Command, context: &Context) -> anyhow::Result<()> {
    let mut signals = Signals::new().context("cannot watch for signals")?;
    let winds_down = command.winds_down();
    let interrupt = async {
        signals.next().await;
        if winds_down {
            context.stop.cancel();
            signals.next().await;
        }
    };
    tokio::select! {
        outcome = command.run(context) => return outcome,
        () = interrupt => {}
    }
    sleep(FAREWELL).await;
    Err(Exit::Interrupted.into())
}

#[cfg(unix)]
struct Signals([signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
