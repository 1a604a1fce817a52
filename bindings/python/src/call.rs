//! Starts one call on the engine, and cancels it.

use std::{io, panic::AssertUnwindSafe, sync::Arc};

use cbpir_client::{Error, Progress};
use futures_util::{FutureExt, future::BoxFuture};
use pyo3::{exceptions::PyRuntimeError, prelude::*};
use tokio::task::JoinHandle;

use crate::{
    connection::SharedClient,
    engine::Engine,
    fork::PerProcess,
    mailbox::{Mailbox, Sender, Ticket},
    news::News,
};

tokio::task_local! {
    static CALLER: Sender;
}

/// A client reports all its progress to one function. This one passes it on to the call that made it.
pub(crate) fn report(progress: Progress) {
    CALLER.with(|caller| caller.post(progress.into()));
}

/// One call of a client's method. It does nothing until it is started.
#[pyclass(frozen, generic, module = "cbpir._native")]
pub(crate) struct Call {
    state: PerProcess<State>,
}

/// The client is the one to disconnect if the call is cancelled.
enum State {
    Made(
        BoxFuture<'static, Result<News, Error>>,
        Option<Arc<SharedClient>>,
    ),
    Started(JoinHandle<()>, Option<Arc<SharedClient>>),
}

impl Call {
    pub(crate) fn new(
        work: impl Future<Output = Result<News, Error>> + Send + 'static,
        client: Option<Arc<SharedClient>>,
    ) -> Self {
        let state = PerProcess::holding(State::Made(work.boxed(), client));
        Self { state }
    }
}

#[pymethods]
impl Call {
    /// Runs it in the background. Its news goes to `mailbox`, under `ticket`.
    fn start(&self, mailbox: &Mailbox, ticket: Ticket) -> PyResult<()> {
        let mut state = self.state.lock();
        let Some(State::Made(work, client)) = state.value.take() else {
            return Err(PyRuntimeError::new_err(
                "a call starts once, in the process that made it",
            ));
        };
        let task = CALLER.scope(mailbox.sender(ticket), async {
            let outcome = AssertUnwindSafe(work).catch_unwind().await;
            let panicked = |_| Err(Error::Runtime("the client panicked".into()));
            let news = outcome.unwrap_or_else(panicked).unwrap_or_else(News::from);
            CALLER.with(|caller| caller.post(news));
        });
        state.value = Some(State::Started(Engine::get()?.runtime.spawn(task), client));
        Ok(())
    }

    /// Stops it, if it is running. The server hears of that in the background.
    fn cancel(&self) -> io::Result<()> {
        if let Some(State::Started(task, client)) = self.state.lock().value.take() {
            task.abort();
            let farewell = async {
                if let (Err(_aborted), Some(client)) = (task.await, client) {
                    client.disconnect().await;
                }
            };
            let engine = Engine::get()?;
            engine.farewells.spawn_on(farewell, engine.runtime.handle());
        }
        Ok(())
    }
}

/// A call that ends when the servers have heard of every cancellation, if any is outstanding.
#[pyfunction]
pub(crate) fn farewells() -> Option<Call> {
    let engine = Engine::if_running().filter(|engine| !engine.farewells.is_empty())?;
    let wait = async move {
        engine.farewells.wait().await;
        Ok(News::NOTHING)
    };
    Some(Call::new(wait, None))
}
