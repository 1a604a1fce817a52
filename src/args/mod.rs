//! Groups of flags, each with what it means to a library.

mod database;
mod input;
mod keys;
mod listen;
mod origins;
mod packing;
mod planner;
mod prepare;
mod retrieval;
mod scheme;
mod server;
mod store;

use std::time::Duration;

use bytesize::ByteSize;
pub(crate) use database::DatabaseArgs;
pub(crate) use input::InputArgs;
pub(crate) use keys::{OpenPlaces, SealArgs, SealKeyArgs, SignArgs, refuse_key_text};
pub(crate) use listen::ListenArgs;
pub(crate) use origins::OriginArgs;
pub(crate) use packing::{KeyArgs, PackingArgs};
pub(crate) use planner::PlannerArgs;
pub(crate) use prepare::PrepareArgs;
pub(crate) use retrieval::RetrievalArgs;
pub(crate) use scheme::{PrivacyArgs, SchemeArgs};
pub(crate) use server::ServerArgs;
pub(crate) use store::StoreArgs;

/// Parses a size such as `4096`, `64MiB` or `1GB`.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<ByteSize>();
    size.map(|size| size.0)
        .map_err(|_| "expected a size such as 4096, 64MiB or 1GB".into())
}

/// Parses a time such as `500ms`, `30s` or `2m`, which is not zero.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| !time.is_zero())
        .ok_or("expected a time above zero, such as 500ms, 30s or 2m")
}
