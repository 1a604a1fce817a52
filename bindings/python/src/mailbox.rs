//! Carries news from Rust's threads to Python, which waits on a pipe.

use std::{
    io::{self, PipeReader, PipeWriter, Read, Write},
    mem,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
};

use pyo3::{exceptions::PyRuntimeError, prelude::*};

use crate::{fork::PerProcess, news::News};

/// Tells apart the calls that share a mailbox.
pub(crate) type Ticket = usize;

/// The pipe holds one byte while there is news, and none otherwise. So it never blocks either side.
struct Open {
    reader: PipeReader,
    writer: PipeWriter,
    news: Vec<(Ticket, News)>,
}

/// Collects the news of any number of calls. Its file descriptor is readable while it has some.
#[pyclass(frozen, module = "cbpir._native")]
pub(crate) struct Mailbox {
    open: Arc<PerProcess<Open>>,
    descriptor: RawFd,
}

#[pymethods]
impl Mailbox {
    #[new]
    fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self {
            descriptor: reader.as_raw_fd(),
            open: Arc::new(PerProcess::holding(Open {
                reader,
                writer,
                news: Vec::new(),
            })),
        })
    }

    fn fileno(&self) -> RawFd {
        self.descriptor
    }

    /// Empties it, and returns what it held, oldest first.
    fn take(&self) -> PyResult<Vec<(Ticket, News)>> {
        let mut slot = self.open.lock();
        let forked = || {
            PyRuntimeError::new_err(
                "the process forked inside this call, which goes on in the parent alone",
            )
        };
        let open = slot.value.as_mut().ok_or_else(forked)?;
        if !open.news.is_empty() {
            open.reader.read_exact(&mut [0])?;
        }
        Ok(mem::take(&mut open.news))
    }

    /// Closes the pipe. Later news is dropped.
    fn close(&self) {
        self.open.lock().value = None;
    }
}

impl Mailbox {
    pub(crate) fn sender(&self, ticket: Ticket) -> Sender {
        let open = self.open.clone();
        Sender { open, ticket }
    }
}

/// One call's way to a mailbox.
#[derive(Clone)]
pub(crate) struct Sender {
    open: Arc<PerProcess<Open>>,
    ticket: Ticket,
}

impl Sender {
    pub(crate) fn post(&self, news: News) {
        if let Some(open) = &mut self.open.lock().value {
            if open.news.is_empty() {
                let rung = open.writer.write_all(&[0]);
                rung.expect("an empty pipe whose reader is open takes a byte");
            }
            open.news.push((self.ticket, news));
        }
    }
}
