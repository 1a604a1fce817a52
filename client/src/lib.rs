//! Fetches entries from a cbpir cluster without revealing which.
//!
//! ```
//! # mod support { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/client/support.rs")); }
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let cluster = support::Served::entries(&[("alice", "+358 40 123 4567")]).await;
//! # let url = &cluster.url;
//! let client = cbpir_client::Client::connect(url).await?;
//! assert_eq!(client.get("alice").await?.as_deref(), Some(&b"+358 40 123 4567"[..]));
//! assert_eq!(client.get("bob").await?, None);
//! # Ok(()) }
//! ```
//!
//! [`blocking::Client`] does the same without an async runtime, and [`Client::builder`] sets
//! tokens, certificates, timeouts, the cache and the scheme.
//!
//! # What is hidden
//!
//! By default the client picks among the schemes that hide the wanted entry from the operator.
//! Its requests depend on public facts alone, so an absent key causes the same traffic as a present
//! one. Who asks, when and how often is not hidden, and neither is what your program does next:
//! if it asks again only when a key is absent, the operator can see that.
//!
//! The [`Mode`]s with `LeakingIndex` in their names hide nothing.

mod amortized;
mod batch;
pub mod blocking;
mod builder;
mod cache;
mod client;
mod error;
mod exchange;
mod http;
mod mode;
mod progress;
mod retrieval;
mod snapshot;

pub use builder::Builder;
pub use cbpir_core::{
    cbcpir::{Params, Variant},
    plan::ShapeChoice,
};
pub use client::Client;
pub use error::Error;
pub use mode::{Mode, Operator};
pub use progress::{Progress, Stage};
pub use retrieval::{Answered, Prepared, Retrieval, Stats, Target};
