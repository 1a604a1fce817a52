//! Everything that can go wrong with a build.

use std::fmt::Display;

use cbpir_core::{
    DatabaseName,
    format::{FormatError, SizingError},
    text::printable,
};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a build failed. Each message is complete in itself.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The options cannot be used.
    #[error("{0}")]
    Usage(String),
    /// The input is unreadable, broken or ambiguous.
    #[error("{place}: {cause}")]
    Input {
        /// The file, and the line if it has lines.
        place: String,
        /// What is wrong, and the way out.
        cause: String,
    },
    /// The input is so unlike the newest snapshot that it is probably the wrong one, or cut off.
    #[error("{0}, so nothing was published; if that is meant, pass --replace")]
    Unlike(String),
    /// The database was never built, or is dropped.
    #[error("{0} is not in this store; check --store and --db, or make it with `cbpir build{flag}`", flag = .0.flag())]
    NoDatabase(DatabaseName),
    /// The snapshot of this number, which a rollback would return to, has this problem.
    #[error("nothing was rolled back: snapshot {0} is damaged ({1}); --to picks another")]
    DamagedTarget(u64, String),
    /// The data does not fit the sizes asked for.
    #[error(transparent)]
    Sizing(#[from] SizingError),
    /// The store cannot be read or written.
    #[error(transparent)]
    Store(#[from] cbpir_store::Error),
    /// A temporary file or a thread failed.
    #[error("cannot {action}: {cause}")]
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
        match self {
            Self::Usage(_) | Self::Input { .. } | Self::Unlike(_) | Self::Sizing(_) => true,
            Self::NoDatabase(_) => true,
            Self::Store(error) => error.is_usage(),
            Self::DamagedTarget(..) | Self::Io { .. } | Self::Cancelled => false,
        }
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

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Self {
        Self::Store(error.into())
    }
}

/// The start of a user's `text`, in quotes.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}
