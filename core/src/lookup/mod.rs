//! The client's logic, with every rule that keeps a lookup private. It does no I/O: a [`Host`] sends
//! its requests, keeps its downloads and tells it the time. So clients in different languages cannot
//! differ on a rule, and `core/tests/privacy` checks each rule against a host that records.
//!
//! A *lookup* finds one key or record. It takes one *retrieval* of a slot from each table of the
//! snapshot, in these steps:
//!
//! | Step | Knows what is wanted | Uses the network | File |
//! |---|---|---|---|
//! | read the public facts | no | yes | `snapshot`, `trust` |
//! | plan each table, and download what the plan needs | no | yes | `route` |
//! | if the database is sealed, have the keys evaluated | only blinded | yes | `unseal` |
//! | locate the slots, and make the queries | yes | no | `steps` |
//! | send the queries, and fetch the answers | no | yes | `exchange` |
//! | decrypt the answers, and search the slots | yes | no | `steps` |
//!
//! No step does both, and `batch` orders them so that no request waits for a result.

mod batch;
mod downloads;
mod error;
mod exchange;
mod host;
mod link;
mod options;
mod own;
mod progress;
mod reader;
mod route;
mod secrets;
mod snapshot;
mod stats;
mod steps;
mod trust;
mod two_operators;
mod unseal;

pub use error::Error;
pub use host::{Address, Draft, Fault, Host, Method, Party, Reply, Request};
pub use link::Link;
pub use options::Options;
pub use own::OwnRetrieval;
pub use progress::{Progress, Stage};
pub use reader::{Prepared, Reader};
pub use stats::Stats;
pub use steps::{Answered, Retrieval, Target};
