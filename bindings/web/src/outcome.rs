//! Statistics and errors as plain objects.

use cbpir_core::{
    format::LocateError,
    lookup::Error,
    text::printable,
    wire::{Problem, ProblemKind},
};
use js_sys::JSON;
use serde::Serialize;
use wasm_bindgen::JsValue;

pub(crate) fn to_object(data: &impl Serialize) -> JsValue {
    let text = serde_json::to_string(data).expect("it is plain data");
    JSON::parse(&text).expect("it is JSON")
}

/// What `js/errors.js` makes an error of.
#[derive(Serialize)]
pub(crate) struct Failure {
    /// The name of its class.
    name: &'static str,
    message: String,
    problem: Option<Problem>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let name = match &error {
            Error::Target(LocateError::OutOfRange { .. }) => "RangeError",
            error if error.is_usage() => "UsageError",
            error if error.is_timeout() => "TimeoutError",
            Error::Network { .. } => "NetworkError",
            error if error.problem() == Some(ProblemKind::OverQuota) => "OverQuotaError",
            Error::Server { .. } => "ServerError",
            Error::Protocol(_) => "ProtocolError",
            Error::WrongAnswer(_) => "WrongAnswerError",
            Error::Untrusted(_) => "UntrustedError",
            _ => "CbpirError",
        };
        Self {
            name,
            message: printable(&error),
            problem: match error {
                Error::Server { problem, .. } => Some(problem),
                _ => None,
            },
        }
    }
}
