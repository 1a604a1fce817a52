//! Bearer tokens.

use std::{fmt, fs, path::Path, str::FromStr};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, header},
    middleware::Next,
    response::Response,
};
use cbpir_core::{Hash, RandomId, wire::ProblemKind};
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::{ApiError, StartError};

/// A secret that is compared in constant time and never printed.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Token {
    header: HeaderValue,
    /// Comparing hashes hides the token's length too.
    hash: Hash,
}

impl Token {
    /// A token that nobody else knows.
    pub fn generate() -> Self {
        RandomId::generate()
            .to_string()
            .parse()
            .expect("hexadecimal digits make a token")
    }

    /// The tokens of a file that has one on each line.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, StartError> {
        let text = fs::read_to_string(path).map_err(StartError::file(path))?;
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']);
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

    /// Which of `tokens` a request presents.
    pub fn find(tokens: &[Self], headers: &HeaderMap) -> Option<usize> {
        let presented = Hash::of(bearer(headers.get(header::AUTHORIZATION)?)?.as_bytes());
        tokens
            .iter()
            .position(|token| token.hash.as_bytes().ct_eq(presented.as_bytes()).into())
    }
}

fn bearer(header: &HeaderValue) -> Option<&str> {
    let (scheme, token) = header.to_str().ok()?.split_once(' ')?;
    scheme
        .eq_ignore_ascii_case("bearer")
        .then_some(token.trim())
}

impl FromStr for Token {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const RULE: &str = "a token is one or more ASCII letters, digits or signs, with no spaces";
        let text = text.trim();
        if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(RULE);
        }
        let mut header = HeaderValue::try_from(format!("Bearer {text}")).map_err(|_| RULE)?;
        header.set_sensitive(true);
        Ok(Self {
            header,
            hash: Hash::of(text.as_bytes()),
        })
    }
}

impl TryFrom<String> for Token {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// Middleware that lets a request pass only with the cluster token, if there is one.
pub async fn require_token(
    State(token): State<Option<Token>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if token.is_some() && Token::find(token.as_slice(), request.headers()).is_none() {
        let detail = "this route needs the cluster token; set CBPIR_CLUSTER_TOKEN to it";
        return Err(ApiError::new(ProblemKind::Unauthorized, detail));
    }
    Ok(next.run(request).await)
}
