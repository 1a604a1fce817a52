//! Each rule of `docs/privacy.md`, against a host that records all that the client does.
//!
//! The host's clock moves only when the client sleeps, so equal records mean equal timing too.

mod batches;
mod database;
mod freshness;
mod heap;
mod host;
mod limits;
mod operator;
mod reports;
mod retries;
mod sealed;
mod secrets;
mod signed;
mod timing;
mod traffic;
mod wiping;
