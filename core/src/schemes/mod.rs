//! What a scheme is, the one list of them, and a folder for each.
//!
//! Every scheme computes `answer = Σ_j X^j · Q_j` over the columns `X^j` of a table. A [`Scheme`]
//! hands out the part that each step of that needs:
//!
//! | Step | Runs on | Part |
//! |---|---|---|
//! | prepare a table, once | the builder | [`Preparer`] |
//! | make a query | the client | [`Querier`] |
//! | scan the columns, add the sums, finish the answer | the cluster | [`Scanner`] |
//! | decode the answer | the client | [`Secret`] |
//! | attack a query | `cbpir audit` | [`Scheme::attack`] |
//!
//! Everything outside this module finds the schemes through [`SchemeSpec`] and [`Mode`].

pub mod cbcpir;
pub mod packed;
pub mod simplepir;
pub mod xpir;

pub(crate) mod checks;
mod list;
mod memory;
mod mode;
mod prepare;
mod query;
mod scan;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use list::{Mode, SchemeSpec};
pub use memory::InMemory;
pub use prepare::{Bands, PrepareError, Preparer, Products, Stopped, Workbench};
pub use query::{Querier, Query, Secret, Setup};
pub use scan::{Accumulator, Column, Costs, Derived, LoadedQuery, Pace, QueryRun, Scanner, Sizes};

use crate::audit::{Evidence, Finding};

/// What public vectors or polynomials are expanded from.
pub type Seed = [u8; 32];

/// Keeps what follows its call out of Wasm. The browser's client never prepares, scans or attacks,
/// and has no mode of CB-cPIR. But it holds the trait objects, so a page would download it all.
#[inline(always)]
fn leave_out_of_wasm() {
    if cfg!(target_arch = "wasm32") {
        unreachable!("the browser's client does not run this part of a scheme");
    }
}

/// A scheme's whole life, from preparing a table to being attacked.
pub trait Scheme: Send + Sync {
    /// Its name in flags, settings and messages.
    fn name(&self) -> &'static str;

    /// One line that helps a user to choose.
    fn summary(&self) -> &'static str;

    /// Whether it hides the index from an operator who sees the whole retrieval.
    fn is_private(&self) -> bool;

    /// What a builder must compute for a table before the scheme can run on it, if anything.
    fn preparer(&self) -> Option<&'static dyn Preparer>;

    /// What the planner looks for among its shapes.
    fn goal(&self) -> Goal {
        Goal::LeastTime
    }

    /// The part that runs on the cluster.
    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError>;

    /// The part that runs on the client. A scheme with a [`Preparer`] fails without a `setup`.
    fn querier(&self, setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError>;

    /// The least columns that a query needs for every attack to tell anything.
    fn columns_to_attack(&self) -> u64;

    /// Tries to read the index from a query whose sizes and values the [`Scanner`] has accepted.
    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError>;
}

/// What makes one shape better than another, unless the user has fixed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// The least expected time, in any number of rounds.
    LeastTime,
    /// The fewest bytes moved, in one round.
    LeastTrafficInOneRound,
}

/// Parameters, a shape, a query or an answer that a scheme cannot use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SchemeError {
    /// The parameters make no sense.
    #[error("{0}")]
    Parameters(String),
    /// The scheme cannot run this shape, or could not decode its answer reliably.
    #[error("{0}")]
    Shape(String),
    /// A query, a sum or an answer has the wrong size or holds a value out of range.
    #[error("{0}")]
    Malformed(String),
}
