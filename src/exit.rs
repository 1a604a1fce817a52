//! Turns a command's outcome into one line and an exit code.

use std::{fmt, process::ExitCode};

use cbpir_core::plan::PlanError;
use cbpir_service::StartError;

use crate::output;

/// An outcome whose exit code does not follow from a library's error.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Exit {
    #[error("{0}")]
    NoSuchKey(String),
    #[error("{0}")]
    Usage(String),
    #[error("interrupted{0}")]
    Interrupted(String),
}

/// Wrong usage or input, which exits with 2.
pub(crate) fn usage(message: impl fmt::Display) -> anyhow::Error {
    Exit::Usage(message.to_string()).into()
}

pub(crate) fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    output::note(format_args!("cbpir: {error:#}"));
    ExitCode::from(match error.downcast_ref() {
        Some(Exit::NoSuchKey(_)) => 1,
        Some(Exit::Usage(_)) => 2,
        Some(Exit::Interrupted(_)) => 130,
        None if is_usage(&error) => 2,
        None => 3,
    })
}

fn is_usage(error: &anyhow::Error) -> bool {
    error
        .downcast_ref()
        .is_some_and(cbpir_client::Error::is_usage)
        || error
            .downcast_ref()
            .is_some_and(cbpir_store::Error::is_usage)
        || error
            .downcast_ref()
            .is_some_and(cbpir_builder::Error::is_usage)
        || error
            .downcast_ref()
            .is_some_and(|error| !matches!(error, StartError::Listen { .. }))
        || error.is::<PlanError>()
}
