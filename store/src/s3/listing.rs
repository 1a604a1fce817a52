//! Keeps other people's objects from spoiling a listing.
//!
//! S3 takes any text as a name. `object_store` does not, and fails a whole listing for one name such
//! as macOS's `Icon\r`, or `photos//1.jpg`. No object of a store has such a name, so they are taken
//! out of the reply before `object_store` reads it.

use async_trait::async_trait;
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
        ReqwestConnector,
    },
    path::Path,
};

use super::xml;

/// Makes `object_store`'s usual HTTP client, with its listings filtered.
#[derive(Debug)]
pub(super) struct FilteringConnector;

impl HttpConnector for FilteringConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(FilteringClient(client)))
    }
}

#[derive(Debug)]
struct FilteringClient(HttpClient);

#[async_trait]
impl HttpService for FilteringClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.split('&').any(|pair| pair == "list-type=2");
        let response = self.0.execute(request).await?;
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await?;
        let page = without_odd_names(&String::from_utf8_lossy(&body), "Contents", "Key");
        let page = without_odd_names(&page, "CommonPrefixes", "Prefix");
        Ok(HttpResponse::from_parts(head, page.into()))
    }
}

/// `page` without each element `entry` whose child `name` is no [`Path`].
fn without_odd_names(page: &str, entry: &str, name: &str) -> String {
    let (start, end) = (format!("<{entry}>"), format!("</{entry}>"));
    let is_odd = |entry| xml::text_of(entry, name).is_some_and(|name| Path::parse(name).is_err());
    page.split_inclusive(&end)
        .map(|piece| match piece.split_once(&start) {
            Some((before, entry)) if is_odd(entry) => before,
            _ => piece,
        })
        .collect()
}
