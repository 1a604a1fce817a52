//! Lets web pages of other origins call the clients' routes, by CORS.

use std::{str::FromStr, time::Duration};

use axum::{
    Router,
    http::{HeaderName, HeaderValue, Method, header},
};
use cbpir_core::wire::{AFFINITY_HEADER, REQUEST_ID_HEADER};
use cbpir_service::{ApiError, StartError};
use serde::Deserialize;
use tower_http::cors::{AllowOrigin, CorsLayer};
use url::Url;

/// How long a browser may remember a preflight, which it does for each URL. Chromium keeps none
/// for longer. An origin that is taken off the list can read no reply from then on all the same.
const PREFLIGHT_AGE: Duration = Duration::from_secs(2 * 60 * 60);

/// Stands for every origin.
const ANY: &str = "*";

/// Where a page comes from, spelt as browsers send it, or `*` for anywhere.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Origin(HeaderValue);

impl FromStr for Origin {
    type Err = StartError;

    /// Takes any scheme, since extensions and apps have their own, as in `capacitor://localhost`.
    fn from_str(text: &str) -> Result<Self, StartError> {
        let refuse = |reason: &str| StartError::Setting(format!("{text:?} {reason}"));
        let no_origin = || refuse("is not an origin such as https://app.example.com, nor *");
        if text.trim() == ANY {
            return Ok(Self(HeaderValue::from_static(ANY)));
        }
        let url = Url::parse(text).map_err(|_| no_origin())?;
        let host = url.host_str().ok_or_else(no_origin)?;
        if host.contains('*') {
            return Err(refuse(
                "is a pattern; name each origin, or allow all with *",
            ));
        }
        let port = url.port().map(|port| format!(":{port}"));
        let origin = format!("{}://{host}{}", url.scheme(), port.unwrap_or_default());
        // Dropping a path would allow more pages than the operator has named.
        if url.as_str().trim_end_matches('/') != origin {
            return Err(refuse(&format!(
                "is more than an origin; browsers tell only the origin, so allow all of {origin}"
            )));
        }
        origin.try_into().map(Self).map_err(|_| no_origin())
    }
}

impl TryFrom<String> for Origin {
    type Error = StartError;

    fn try_from(text: String) -> Result<Self, StartError> {
        text.parse()
    }
}

/// Opens `routes` to pages of these `origins`. Routes that are added afterwards stay closed.
///
/// It goes around any guard, since a preflight has no token and a page must be able to read a 401.
pub(crate) fn allow<S>(origins: &[Origin], routes: Router<S>) -> Router<S>
where
    S: Clone + Send + Sync + 'static,
{
    if origins.is_empty() {
        return routes;
    }
    let allowed = match origins.iter().any(|origin| origin.0 == ANY) {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().map(|origin| origin.0.clone())),
    };
    let layer = CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers([
            header::AUTHORIZATION,
            header::CONTENT_TYPE,
            header::IF_NONE_MATCH,
            header::RANGE,
            HeaderName::from_static(AFFINITY_HEADER),
            HeaderName::from_static(REQUEST_ID_HEADER),
        ])
        .max_age(PREFLIGHT_AGE)
        .vary([header::ORIGIN]);
    // No route takes OPTIONS, so a preflight goes to this fallback. The listener would otherwise
    // put its own in, outside the layer.
    routes
        .method_not_allowed_fallback(async || ApiError::wrong_method())
        .route_layer(layer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_spelt_as_a_browser_sends_it() {
        for (given, sent) in [
            ("https://App.Example.com:443/", "https://app.example.com"),
            (" http://localhost:8080 ", "http://localhost:8080"),
            ("http://[0:0::1]:80", "http://[::1]"),
            ("https://bücher.example", "https://xn--bcher-kva.example"),
            ("capacitor://localhost/", "capacitor://localhost"),
            ("*", "*"),
        ] {
            assert_eq!(given.parse::<Origin>().unwrap().0, sent);
        }
    }

    #[test]
    fn what_no_browser_would_send_is_refused_with_the_reason() {
        for (given, reason) in [
            ("", "not an origin"),
            ("null", "not an origin"),
            ("app.example.com", "not an origin"),
            ("localhost:8080", "not an origin"),
            ("file:///index.html", "not an origin"),
            ("https://*.example.com", "pattern"),
            ("https://a.example/app", "allow all of https://a.example"),
            ("https://a.example?x", "allow all of https://a.example"),
            ("https://me@a.example", "allow all of https://a.example"),
        ] {
            let error = given.parse::<Origin>().unwrap_err().to_string();
            assert!(error.contains(reason), "{given}: {error}");
        }
    }
}
