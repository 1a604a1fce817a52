//! Everything that can go wrong with a store or a build.

use std::{fmt::Display, io, path::Path};

use cbpir_core::{
    data::{FormatError, SizingError},
    text::printable,
};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store could not be opened, read or written. Each message is complete in itself.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing was ever built at this location.
    #[error("there is no store at {0}; check the location, or make one with `cbpir build`")]
    NoStore(String),
    /// The location, the settings or the options cannot be used.
    #[error("{0}")]
    Usage(String),
    /// The input of a build is unreadable, broken or ambiguous.
    #[error("{place}: {cause}")]
    #[non_exhaustive]
    Input {
        /// The file, and the line if it has lines.
        place: String,
        /// What is wrong, and the way out.
        cause: String,
    },
    /// The data does not fit the sizes asked for.
    #[error(transparent)]
    Sizing(#[from] SizingError),
    /// The store is damaged, or is in a newer format.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// An object, named by its full location, is not in the store.
    #[error("{0} is missing")]
    Missing(String),
    /// An object, named by its full location, is not what was written.
    #[error("{0} is damaged: it does not match its hash or size; delete it and build again")]
    Corrupt(String),
    /// Mapped blocks fill the cache.
    #[error(
        "the block cache has no room for {needed} more bytes: blocks in use take {used} of its \
         {limit}; raise block_cache.max_size or add workers"
    )]
    #[non_exhaustive]
    CacheFull {
        /// The size of the block.
        needed: u64,
        /// The bytes that cannot be evicted.
        used: u64,
        /// The size of the cache.
        limit: u64,
    },
    /// Another process holds the store, or held it while this one was suspended.
    #[error("{0}")]
    Busy(&'static str),
    /// The file system or the S3 service failed.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: String,
    },
    /// The build was dropped.
    #[error("the build was cancelled")]
    Cancelled,
}

impl Error {
    /// Whether the user must change the input, the options or the location.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::NoStore(_) | Self::Usage(_) | Self::Input { .. } | Self::Sizing(_)
        )
    }

    pub(crate) fn input(place: impl Display, cause: impl Display) -> Self {
        Self::Input {
            place: printable(place),
            cause: printable(cause),
        }
    }

    pub(crate) fn io(action: impl Display, cause: impl Display) -> Self {
        Self::Io {
            action: printable(action),
            cause: printable(cause),
        }
    }
}

/// Names the file that a failed system call was about.
pub(crate) trait Context<T> {
    fn context(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(format_args!("{verb} {}", path.display()), cause))
    }
}

/// The start of a user's `text`, in quotes.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}
