//! What the cbpir worker and coordinator share: the listener, TLS, tokens, errors, the clock,
//! memory budgets, logs and metrics.

mod budget;
mod clock;
mod compute;
mod connection;
mod error;
mod heap;
mod listener;
mod memory;
mod message;
mod metrics;
mod observe;
mod peer;
mod seats;
mod settings;
mod tls;
mod token;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::{
    budget::{Budget, Reservation, client_limit},
    clock::{Clock, PausedClock},
    compute::compute,
    connection::{CONNECTION_BYTES, ConnectionRules},
    error::{ApiError, StartError},
    listener::{Listener, Node},
    memory::{Memory, in_own_pages},
    message::{BodyReader, Message, PathParams, Payer, holding},
    metrics::Gauge,
    observe::RequestId,
    peer::{ClientHeader, Peer},
    settings::{ServerSettings, Timeouts, TlsSettings},
    token::{Guard, Token, read_secret, require_token},
};

/// Locks `mutex` even if a holder panicked, so that one failed request does not fail all later
/// ones.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
