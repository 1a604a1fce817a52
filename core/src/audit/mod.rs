//! Plays the curious server: attacks that read the index from a query alone.
//!
//! An attack that finds the index proves a leak. One that finds nothing proves nothing.

mod finding;
pub(crate) mod lattice;
mod run;

pub use finding::{Attack, Finding, Verdict, View};
pub use run::{Evidence, MAX_QUERY_BYTES, RoundAudit, SavedAudit, Subject, Trial, saved};
