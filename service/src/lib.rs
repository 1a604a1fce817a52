//! What the cbpir worker and coordinator share: the listener, TLS, tokens, errors, memory
//! budgets, logs and metrics.
//!
//! What these pages show is stable: how to set up and bind a [`Server`]. Items hidden from them
//! serve cbpir's own crates and may change in any release.

mod compute;
mod connection;
mod error;
mod heap;
mod memory;
mod message;
mod metrics;
mod observe;
mod server;
mod settings;
mod tls;
mod token;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use error::StartError;
pub use server::Server;
pub use settings::{ServerSettings, Timeouts, TlsSettings};
pub use token::Token;

#[doc(hidden)]
pub use self::{
    compute::compute,
    connection::Peer,
    error::ApiError,
    memory::{Budget, Memory, Reservation, in_own_pages},
    message::{BodyReader, Message, PathParams},
    metrics::Gauge,
    observe::RequestId,
    server::Node,
    token::{Guard, require_token},
};

/// Locks `mutex` even if a holder panicked, so that one failed request does not fail all later
/// ones.
#[doc(hidden)]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
