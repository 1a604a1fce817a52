//! Everything that can go wrong with a store.

use std::{fmt::Display, io, path::Path};

use cbpir_core::{DatabaseName, format::FormatError, text::printable};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store could not be opened, read or written. Each message is complete in itself.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was ever built at this location.
    #[error("there is no store at {0}; check the location, or make one with `cbpir build`")]
    NoStore(String),
    /// The location, the settings or the options cannot be used.
    #[error("{0}")]
    Usage(String),
    /// A store cannot be made here, since `gc` might take these files for its own.
    #[error("{0} has files in it and is not a store; give --store a new or empty place")]
    Occupied(String),
    /// Another snapshot was published after the one that a new snapshot was to follow.
    #[error("another snapshot was published in the meantime; try again")]
    Overtaken,
    /// The store is damaged, or is in a newer format.
    #[error(transparent)]
    Format(#[from] FormatError),
    /// An object, named by its full location, is not in the store.
    #[error("{0} is missing")]
    Missing(String),
    /// An object, named by its full location, is not what was written.
    #[error("{0} is damaged: it does not match its hash or size; delete it and build again")]
    Corrupt(String),
    /// `gc` must keep this database's snapshot of this number, and cannot tell which blobs are its.
    #[error(
        "{heading}snapshot {1} is too damaged to tell what it needs, so nothing was removed; \
         `cbpir verify --all` says how to mend it",
        heading = .0.heading()
    )]
    NeedsUnknown(DatabaseName, u64),
    /// Another process holds the store, or held it while this one was suspended.
    #[error("{0}")]
    Busy(&'static str),
    /// The file system or the S3 service failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: String,
    },
    /// Whoever asked for the work is gone.
    #[error("the work was cancelled")]
    Cancelled,
}

impl Error {
    /// Whether the user must change the options or the location.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::NoStore(_) | Self::Usage(_) | Self::Occupied(_))
    }

    /// Whether an object is missing or wrong. Other failures say nothing about the store's data.
    pub fn is_damage(&self) -> bool {
        matches!(
            self,
            Self::Missing(_) | Self::Corrupt(_) | Self::Format(FormatError::Damaged { .. })
        )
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
