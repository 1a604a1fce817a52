//! Why measuring fails.

use std::io;

use bytesize::ByteSize;

/// Why measuring fails.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The largest database is outside the range that [`Sizes`](crate::Sizes) allows.
    #[error("the largest database must be between {} and {}", ByteSize(*least), ByteSize(*most))]
    #[non_exhaustive]
    Size {
        /// The smallest size allowed, in bytes.
        least: u64,
        /// The largest size allowed, in bytes.
        most: u64,
    },
    /// There is nowhere to put a database.
    #[error("cannot make a temporary folder")]
    Scratch(#[source] io::Error),
    /// A database cannot be built.
    #[error("cannot build a database")]
    Build(#[from] cbpir_builder::Error),
    /// The cluster cannot start.
    #[error("cannot start a cluster")]
    Start(#[from] cbpir_service::StartError),
    /// A retrieval failed.
    #[error("cannot retrieve")]
    Retrieve(#[from] cbpir_client::Error),
    /// A retrieval gave other bytes than those that were stored.
    #[error("{scheme} returned a wrong value for record {index}")]
    #[non_exhaustive]
    WrongValue {
        /// The scheme's name.
        scheme: &'static str,
        /// The record that was asked for.
        index: u64,
    },
}
