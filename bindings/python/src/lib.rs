//! `cbpir._native`, through which the Python package runs `cbpir-client`.
//!
//! Python starts a call, which runs on this crate's threads and posts its outcome to a mailbox.
//! Python then waits on the mailbox's file descriptor, in its own code. So no Rust frame ever waits,
//! and no Rust thread ever touches the interpreter. That is why the GIL is free during a lookup, why
//! Ctrl-C, asyncio and gevent work as they do with a socket, and why Python may exit at any moment.
//!
//! | File | Job |
//! |---|---|
//! | `options` | Reads the keywords into a builder |
//! | `connection` | One client, which each process connects for itself |
//! | `call` | Starts and cancels one call |
//! | `mailbox`, `news` | Carry its progress and its outcome to Python |
//! | `engine` | The threads |
//! | `fork` | Keeps a forked child away from what its parent was using |

mod call;
mod connection;
mod engine;
mod fork;
mod mailbox;
mod news;
mod options;

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::{prelude::*, types::PyTuple};

/// The Rust half of `cbpir`. Its names may change in any release.
#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    fork::install_handlers()?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("SCHEMES", PyTuple::new(module.py(), options::schemes())?)?;
    module.add_class::<call::Call>()?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<mailbox::Mailbox>()?;
    module.add_class::<news::Failure>()?;
    module.add_class::<news::Found>()?;
    module.add_class::<news::Step>()?;
    module.add_function(wrap_pyfunction!(call::farewells, module)?)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
