//! Turns files, folders and tables into snapshots that a cbpir cluster serves.
//!
//! [`build()`] takes an [`Input`] through five steps, and its memory does not grow with the input:
//!
//! | Step | Does | Modules |
//! |---|---|---|
//! | source | Reads entries: keys with values, or numbered records | `source`, `keyed_source`, `input` |
//! | sort | Orders keys by their hashes, on disk, and settles duplicates | `sort`, `merge`, `ordered`, `spill`, `seal` |
//! | pack | Writes the entries into slots, and the slots into blocks | `keyed`, `records`, `slots`, `table` |
//! | prepare | Computes what a scheme needs beside the blocks | `prepare`, `workbench` |
//! | publish | Makes the snapshot the newest, unless that looks like a mistake | `pipeline`, `guard`, `protection`, `signer` |
//!
//! [`update()`] takes the same steps, with stored tables as further sources (`stored`, `change`).
//! [`rollback`] and [`drop_database`] only publish.
//!
//! ```
//! use cbpir_builder::{BuildOptions, Input, build};
//! use cbpir_store::{Store, StoreSettings};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let location = folder.path().to_str().unwrap();
//! let store = Store::create(location, &StoreSettings::default()).await?;
//! let input = Input::Random { count: 1000, record_size: 32, seed: 1 };
//! let summary = build(&store, input, &BuildOptions::default(), |_| {}).await?;
//! let history = store.history(Default::default()).await?;
//! assert_eq!(history.published().await?[0].snapshot, summary.snapshot);
//! # Ok(()) }
//! ```

mod access;
mod change;
mod cost;
mod error;
mod guard;
mod input;
mod job;
mod keyed;
mod keyed_source;
mod merge;
mod notes;
mod options;
mod ordered;
mod pipeline;
mod prepare;
mod progress;
mod protection;
mod records;
mod revert;
mod seal;
mod signer;
mod slots;
mod sort;
mod source;
mod spill;
mod stored;
mod table;
#[cfg(test)]
mod tests;
mod update;
mod workbench;

pub use cost::{LookupCost, lookup_costs};
pub use error::Error;
pub use input::{Folder, Format, Input, InputFile, TextInput};
pub use options::{BuildOptions, Duplicates};
pub use pipeline::{Summary, build, build_at};
pub use prepare::preparers;
pub use progress::{Progress, Stage};
pub use revert::{RolledBack, drop_database, rollback};
pub use signer::Signing;
pub use update::{Tally, Update, Updated, update};

use job::Job;
