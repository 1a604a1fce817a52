//! Builds and reads the snapshots that a cbpir cluster serves.
//!
//! A [`Store`] is a folder or an S3 prefix. [`build()`] packs an [`Input`] into blocks and publishes
//! them as a snapshot; servers poll [`Store::published`] and map the blocks that they need.
//!
//! [`Store::verify`] checks a snapshot, and [`Store::gc`] removes old ones. Every call needs a tokio
//! runtime.
//!
//! ```
//! use cbpir_store::{BuildOptions, Input, Store, StoreSettings, build};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let location = folder.path().to_str().unwrap();
//! let store = Store::create(location, &StoreSettings::default()).await?;
//! let input = Input::Random { count: 1000, record_size: 32, seed: 1 };
//! let summary = build(&store, input, &BuildOptions::default(), |_| {}).await?;
//! assert_eq!(store.published().await?[0].snapshot, summary.snapshot);
//! # Ok(()) }
//! ```

mod blobs;
mod build;
mod cache;
mod error;
mod gc;
mod input;
mod lock;
mod mapped;
mod objects;
mod progress;
mod publish;
mod s3;
mod settings;
mod store;
mod task;
#[cfg(test)]
mod tests;
mod verify;

pub use build::{BuildOptions, Duplicates, LookupCost, Summary, build, build_at};
pub use error::Error;
pub use gc::Collected;
pub use input::{Format, Input, Source, Table};
pub use mapped::MappedBlock;
pub use progress::{Progress, Stage};
pub use settings::{BlockCacheSettings, S3Settings, Secret, StoreSettings};
pub use store::{Published, Store};
pub use verify::Verified;
