//! Keeps the snapshots that a cbpir cluster serves, in a folder or in S3.
//!
//! A [`Store`] holds immutable objects that are named by their hashes, and numbered pointers that
//! say which snapshot of each database is the newest.
//!
//! - A builder writes blobs and a manifest through a [`Draft`], and publishes them with one pointer.
//! - Servers poll [`Store::histories`], and load the blocks that they need.
//! - A [`Verifier`] checks snapshots, and [`Store::gc`] removes old ones.
//!
//! Every call needs a tokio runtime.

mod access;
mod blobs;
mod block;
mod cache;
mod draft;
mod error;
mod folder;
mod gc;
mod history;
mod lock;
mod names;
mod objects;
mod s3;
mod settings;
mod staging;
mod store;
mod task;
mod undo;
mod verify;

pub use access::Access;
pub use draft::Draft;
pub use error::Error;
pub use gc::{Collected, GcOptions, Kept, Reason};
pub use history::{History, Pointer, Published};
pub use settings::{BlockCacheSettings, S3Settings, Secret, StoreSettings};
pub use staging::{Staged, Staging};
pub use store::{Store, StoredSnapshot};
pub use task::on_thread;
pub use verify::{Verified, Verifier};
