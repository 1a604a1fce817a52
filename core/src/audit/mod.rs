//! Plays the curious server: attacks that read the index from a query alone.
//!
//! An attack that finds the index proves a leak. One that finds nothing proves nothing.

mod finding;
mod rank;
mod run;
mod table;
#[cfg(test)]
mod tests;

pub use finding::{Attack, Finding, Verdict, View};
pub use run::{MAX_QUERY_BYTES, RoundAudit, SavedAudit, Target, Trial, saved, trial};
pub use table::{Figures, LARGE_FILE_BYTES, TableRow, table};
