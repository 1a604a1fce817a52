//! Stored data that cannot be read.

use std::fmt::Display;

/// The version of the store format that this code writes, and the newest that it reads.
pub const FORMAT: u32 = 2;

/// A manifest, an index or a key list that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// A later version wrote it.
    #[error(
        "the data is in format {0}, and this version reads up to format {FORMAT}; upgrade cbpir"
    )]
    Newer(u32),
    /// A later version wrote it with a feature that a reader must not pass over.
    #[error("the data uses the feature {0:?}, which this version lacks; upgrade cbpir")]
    UnknownFeature(String),
    /// No version wrote it.
    #[error("the {what} is damaged: {cause}")]
    Damaged {
        /// The kind of data.
        what: &'static str,
        /// What is wrong with it.
        cause: String,
    },
}

impl FormatError {
    /// The `what` is damaged, for this `cause`.
    pub fn damaged(what: &'static str, cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self::Damaged { what, cause }
    }
}
