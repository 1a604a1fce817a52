//! HTTP to one operator.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use cbpir_core::{
    Operator,
    lookup::{Address, Error, Fault, Method, Reply, Request},
};
use reqwest::{
    Certificate, RequestBuilder,
    header::{self, HeaderMap, HeaderValue},
    redirect,
};

use crate::address;

/// Servers close a connection that idles for ten seconds.
const IDLE: Duration = Duration::from_secs(4);

/// Firewalls block requests that have none. It has no version, which would tell clients apart.
const USER_AGENT: &str = "cbpir";

/// How long a connection and a request may take.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    pub(crate) connect: Duration,
    pub(crate) request: Duration,
}

/// The connections to one operator, with its token and its certificates.
pub(crate) struct Endpoint {
    pub(crate) address: Address,
    operator: Operator,
    timeouts: Timeouts,
    /// reqwest closes its connections only when its client is dropped.
    pool: Mutex<Option<reqwest::Client>>,
}

impl Endpoint {
    pub(crate) fn new(operator: &Operator, timeouts: Timeouts) -> Result<Self, Error> {
        let address = address::parse(&operator.url)?;
        Ok(Self {
            pool: Mutex::new(Some(new_pool(&address, operator, timeouts)?)),
            address,
            operator: operator.clone(),
            timeouts,
        })
    }

    /// Lets go of every connection. A request that is under way keeps them until it ends.
    pub(crate) fn disconnect(&self) {
        self.pool
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take();
    }

    /// Sends `request` when the future is polled, which may outlive this endpoint.
    pub(crate) fn send(
        &self,
        request: &Request,
    ) -> impl Future<Output = Result<Reply, Fault>> + use<> {
        let (built, most_bytes) = (self.build(request), request.most_bytes);
        async move {
            let built = built.map_err(|error| Fault::Network(error.to_string()))?;
            receive(built, most_bytes).await
        }
    }

    fn build(&self, request: &Request) -> Result<RequestBuilder, Error> {
        let pool = match &mut *self.pool.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(pool) => pool.clone(),
            closed => closed
                .insert(new_pool(&self.address, &self.operator, self.timeouts)?)
                .clone(),
        };
        let url = format!("{}{}", self.address.url, request.path);
        let mut builder = match request.method {
            Method::Get => pool.get(url),
            Method::Post => pool.post(url),
            Method::Put => pool.put(url),
            Method::Delete => pool.delete(url),
        };
        for (name, value) in &request.headers {
            builder = builder.header(*name, value);
        }
        Ok(match &request.body {
            Some(body) => builder.body(body.clone()),
            None => builder,
        })
    }
}

fn new_pool(
    address: &Address,
    operator: &Operator,
    timeouts: Timeouts,
) -> Result<reqwest::Client, Error> {
    let mut headers = HeaderMap::new();
    if let Some(token) = &operator.token {
        let value = HeaderValue::try_from(format!("Bearer {}", token.trim()));
        let mut value = value.map_err(|_| Error::Config("the token is not plain text".into()))?;
        value.set_sensitive(true);
        headers.insert(header::AUTHORIZATION, value);
    }
    let mut builder = reqwest::Client::builder()
        // Another crate may turn on reqwest's HTTP/2, over which nginx takes a query at only 64 KiB
        // for each round trip.
        .http1_only()
        .user_agent(USER_AGENT)
        .redirect(redirect::Policy::none())
        .default_headers(headers)
        .connect_timeout(timeouts.connect)
        .timeout(timeouts.request)
        .pool_idle_timeout(IDLE);
    if address.is_loopback {
        builder = builder.no_proxy();
    }
    if let Some(pem) = &operator.ca_pem {
        let bundle = Certificate::from_pem_bundle(pem)
            .ok()
            .filter(|all| !all.is_empty());
        let none = || Error::Config("the CA file holds no PEM certificate".into());
        builder = builder.tls_certs_only(bundle.ok_or_else(none)?);
    } else if !address.is_encrypted {
        // Plain HTTP must work on a machine that has no certificates at all.
        builder = builder.tls_certs_only([]);
    }
    builder
        .build()
        .map_err(|error| Error::Config(innermost(&error)))
}

async fn receive(request: RequestBuilder, most_bytes: u64) -> Result<Reply, Fault> {
    let fault = |error: reqwest::Error| match error.is_timeout() {
        true => Fault::Timeout,
        false => Fault::Network(innermost(&error)),
    };
    let mut response = request.send().await.map_err(fault)?;
    let expected = response.content_length().unwrap_or(0).min(most_bytes);
    let mut body = Vec::with_capacity(expected as usize);
    while let Some(chunk) = response.chunk().await.map_err(fault)? {
        if (body.len() + chunk.len()) as u64 > most_bytes {
            return Err(Fault::TooLong);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply {
        status: response.status().as_u16(),
        body: body.into(),
    })
}

/// reqwest's own message only says that a request failed.
fn innermost(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
