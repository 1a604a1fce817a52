//! Flags that several commands share.

mod listen;
mod scheme;
mod server;
mod store;

use bytesize::ByteSize;
pub(crate) use listen::ListenArgs;
pub(crate) use scheme::{PlannerArgs, SchemeArgs};
pub(crate) use server::ServerArgs;
pub(crate) use store::StoreArgs;

/// Parses a size such as `4096`, `64MiB` or `1GB`.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<ByteSize>();
    size.map(|size| size.0)
        .map_err(|_| "expected a size such as 4096, 64MiB or 1GB".into())
}
