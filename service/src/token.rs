//! Bearer tokens.

use std::{fmt, fs::File, io, path::Path, str::FromStr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, header},
    middleware::Next,
    response::Response,
};
use cbpir_core::{Hash, wire::ProblemKind};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::{ApiError, ServerSettings, StartError};

/// A secret that is compared in constant time and never printed.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Token {
    header: HeaderValue,
    /// Comparing hashes hides the token's length too.
    hash: Hash,
}

impl Token {
    /// The tokens of a file that has one on each line.
    fn read_all(path: &Path) -> Result<Vec<Self>, StartError> {
        let text = read_secret(path)?;
        let lines = text.split(['\r', '\n']);
        let tokens = lines.filter(|line| !line.trim().is_empty()).map(str::parse);
        match tokens
            .collect::<Result<Vec<_>, _>>()
            .map_err(StartError::file(path))?
        {
            tokens if tokens.is_empty() => Err(StartError::file(path)("it holds no token")),
            tokens => Ok(tokens),
        }
    }

    /// The token of a file that has just one.
    pub fn read(path: &Path) -> Result<Self, StartError> {
        let one: Result<[Self; 1], _> = Self::read_all(path)?.try_into();
        let [token] = one.map_err(|_| StartError::file(path)("it holds more than one line"))?;
        Ok(token)
    }

    /// The value of an `Authorization` header that presents it.
    pub fn header(&self) -> &HeaderValue {
        &self.header
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        bearer(&self.header).unwrap_or_default()
    }
}

/// The text of a file of tokens or of a key. Bytes that cannot be decoded become a letter that neither
/// may have.
pub fn read_secret(path: &Path) -> Result<String, StartError> {
    let decode = |file| io::read_to_string(DecodeReaderBytesBuilder::new().build(file));
    File::open(path)
        .and_then(decode)
        .map_err(StartError::file(path))
}

fn bearer(header: &HeaderValue) -> Option<&str> {
    let (scheme, token) = header.to_str().ok()?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(token.trim())
}

impl FromStr for Token {
    type Err = StartError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const RULE: &str = "a token is one or more ASCII letters, digits or signs, with no spaces";
        let broken = || StartError::Setting(RULE.into());
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(broken());
        }
        let mut header = HeaderValue::try_from(format!("Bearer {text}")).map_err(|_| broken())?;
        header.set_sensitive(true);
        Ok(Self {
            header,
            hash: Hash::of(text.as_bytes()),
        })
    }
}

impl TryFrom<String> for Token {
    type Error = StartError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The tokens that open some routes. With none, the routes are open to all.
#[derive(Clone, Debug)]
pub struct Guard {
    tokens: Arc<[Token]>,
    refusal: &'static str,
}

impl Guard {
    /// Asks for the cluster token, if `settings` have one.
    pub fn cluster(settings: &ServerSettings) -> Self {
        Self {
            tokens: settings.cluster_token.as_slice().into(),
            refusal: "this route needs the cluster token; give it to `cbpir status` with --token-file or \
                      --token, and to a coordinator in CBPIR_CLUSTER_TOKEN",
        }
    }

    /// Asks for one of the tokens in `file`, if there is a file.
    pub fn clients(file: Option<&Path>) -> Result<Self, StartError> {
        let tokens = file.map(Token::read_all).transpose()?;
        Ok(Self {
            tokens: tokens.unwrap_or_default().into(),
            refusal: "this server needs a client token; pass --token, or --mask-token if it is the --mask-url",
        })
    }

    pub(crate) fn admits(&self, headers: &HeaderMap) -> bool {
        let is_known = |presented: &str| {
            let hash = Hash::of(presented.as_bytes());
            let is_equal = |token: &Token| token.hash.as_bytes().ct_eq(hash.as_bytes()).into();
            self.tokens.iter().any(is_equal)
        };
        let presented = headers.get(header::AUTHORIZATION).and_then(bearer);
        self.tokens.is_empty() || presented.is_some_and(is_known)
    }
}

/// Middleware that lets a request pass only if `guard` admits it.
pub async fn require_token(
    State(guard): State<Guard>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !guard.admits(request.headers()) {
        return Err(ApiError::new(ProblemKind::Unauthorized, guard.refusal));
    }
    Ok(next.run(request).await)
}
