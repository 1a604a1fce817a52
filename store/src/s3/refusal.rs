//! Says why a service refused a request.
//!
//! The HTTP status does not tell: a 403 may be a wrong key or a wrong clock, and a 404 a missing
//! bucket or an upload that was aborted. S3's own code does.

use std::fmt;

use super::xml;

/// The code and the message of a refusal. The rest of the reply may quote the session token.
pub(crate) struct Refusal {
    code: String,
    message: String,
}

impl Refusal {
    /// Finds one in the innermost cause of an error, the only place where `object_store` shows it.
    pub(crate) fn quoted_in(cause: &str) -> Option<Self> {
        Some(Self {
            code: xml::text_of(cause, "Code")?.into(),
            message: xml::text_of(cause, "Message").unwrap_or_default().into(),
        })
    }

    /// Whether the service lacks something that the request asked for.
    pub(crate) fn is_unsupported(&self) -> bool {
        self.code == "NotImplemented"
    }

    fn advice(&self) -> Option<&'static str> {
        Some(match self.code.as_str() {
            "AccessDenied" | "InvalidAccessKeyId" | "SignatureDoesNotMatch" => ACCESS_DENIED,
            "RequestTimeTooSkewed" => "this machine's clock is too far from the service's; set it",
            "NoSuchBucket" => "the bucket does not exist",
            "NoSuchUpload" => "the service no longer has the upload; run this again",
            _ => return None,
        })
    }
}

pub(crate) const ACCESS_DENIED: &str = "access is denied; check the credentials and their rights";

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { code, message } = self;
        let said = format!("the service says {code} {message:?}");
        match self.advice() {
            Some(advice) => write!(f, "{advice} ({said})"),
            None => f.write_str(&said),
        }
    }
}
