//! What the cbpir worker and coordinator share: the listener, TLS, tokens, errors, memory
//! budgets, logs and metrics.

mod compute;
mod connection;
mod error;
mod memory;
mod message;
mod metrics;
mod observe;
mod server;
mod settings;
mod tls;
mod token;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use compute::compute;
pub use connection::Peer;
pub use error::{ApiError, StartError};
pub use memory::{Budget, Memory, Reservation, in_own_pages};
pub use message::{BodyReader, Message, PathParams};
pub use metrics::Gauge;
pub use observe::RequestId;
pub use server::{Node, Server};
pub use settings::{ServerSettings, Timeouts, TlsSettings};
pub use token::{Token, require_token};

/// Locks `mutex` even if a holder panicked, so that one failed request does not fail all later
/// ones.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
