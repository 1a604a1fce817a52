//! Runs the client's logic on what `js/platform.js`, `js/cache.js` and `js/marks.js` offer.

use std::time::Duration;

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    format::Blob,
    keys::PublicKey,
    lookup::{Address, Error, Fault, Host, Method, Party, Progress, Reply, Request},
};
use js_sys::{Array, Promise, Uint8Array};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use crate::{draft::MemoryDraft, options::from_milliseconds};

// No promise of these is ever rejected.
#[wasm_bindgen]
extern "C" {
    /// The way to one server.
    pub type Platform;

    #[wasm_bindgen(method, getter)]
    fn url(this: &Platform) -> Url;

    #[wasm_bindgen(method, getter)]
    fn cache(this: &Platform) -> BlobCache;

    #[wasm_bindgen(method, getter)]
    fn marks(this: &Platform) -> Marks;

    #[wasm_bindgen(method)]
    fn prepare(
        this: &Platform,
        method: &str,
        path: &str,
        headers: Array,
        body: Option<Uint8Array>,
        most_bytes: f64,
    ) -> JsValue;

    #[wasm_bindgen(method)]
    fn send(this: &Platform, request: JsValue, timeout: f64, signal: JsValue) -> Promise;

    #[wasm_bindgen(method, js_name = sendUnawaited)]
    fn send_unawaited(this: &Platform, request: JsValue);

    #[wasm_bindgen(method, js_name = endUnawaited)]
    fn end_unawaited(this: &Platform) -> Promise;

    #[wasm_bindgen(method)]
    fn now(this: &Platform) -> f64;

    #[wasm_bindgen(method)]
    fn sleep(this: &Platform, time: f64, signal: JsValue) -> Promise;

    #[wasm_bindgen(method)]
    fn report(this: &Platform, stage: &str, done: f64, total: f64);

    /// What sending gives: a status and a body, or else a fault.
    type Sent;

    #[wasm_bindgen(method, getter)]
    fn status(this: &Sent) -> u16;

    #[wasm_bindgen(method, getter)]
    fn body(this: &Sent) -> Vec<u8>;

    #[wasm_bindgen(method, getter)]
    fn fault(this: &Sent) -> Option<String>;

    #[wasm_bindgen(method, getter)]
    fn cause(this: &Sent) -> String;

    pub(crate) type BlobCache;

    #[wasm_bindgen(method)]
    fn has(this: &BlobCache, name: &str) -> bool;

    #[wasm_bindgen(method)]
    fn read(this: &BlobCache, name: &str) -> Promise;

    #[wasm_bindgen(method)]
    pub(crate) fn write(this: &BlobCache, name: &str, bytes: Uint8Array);

    #[wasm_bindgen(method, js_name = keepOnly)]
    fn keep_only(this: &BlobCache, names: Vec<String>);

    type Marks;

    #[wasm_bindgen(method, js_name = read)]
    fn read_marks(this: &Marks, key: &str) -> Promise;

    #[wasm_bindgen(method)]
    fn replace(this: &Marks, key: &str, mark: &str, old: Vec<String>) -> Promise;

    type Url;

    #[wasm_bindgen(method, getter)]
    fn href(this: &Url) -> String;

    #[wasm_bindgen(method, getter)]
    fn protocol(this: &Url) -> String;

    #[wasm_bindgen(method, getter)]
    fn hostname(this: &Url) -> String;

    #[wasm_bindgen(method, getter)]
    fn port(this: &Url) -> String;

    type AbortController;

    #[wasm_bindgen(constructor)]
    fn new() -> AbortController;

    #[wasm_bindgen(method, getter)]
    fn signal(this: &AbortController) -> JsValue;

    #[wasm_bindgen(method)]
    fn abort(this: &AbortController);
}

/// Waits for what `start` starts, and aborts that if this future is dropped.
async fn abortable(start: impl FnOnce(JsValue) -> Promise) -> JsValue {
    struct AbortOnDrop(AbortController);

    impl Drop for AbortOnDrop {
        fn drop(&mut self) {
            self.0.abort();
        }
    }

    let guard = AbortOnDrop(AbortController::new());
    fulfilled(start(guard.0.signal())).await
}

async fn fulfilled(promise: Promise) -> JsValue {
    JsFuture::from(promise).await.expect("it is never rejected")
}

/// Waits for a call to [`Marks`], which gives a message if it fails.
async fn remembered(promise: Promise) -> Result<JsValue, Error> {
    let outcome = fulfilled(promise).await;
    match outcome.as_string() {
        Some(message) => Err(Error::Config(message)),
        None => Ok(outcome),
    }
}

fn to_milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// It has one operator, since no mode with two can be chosen. Its cache is that of the operator's
/// URL and ignores the store's id, which one server could copy from another.
pub(crate) struct WebHost {
    platform: Platform,
    address: Address,
    timeout: Duration,
}

impl WebHost {
    pub(crate) fn new(platform: Platform, timeout: Duration) -> Self {
        let url = platform.url();
        let (host, is_encrypted) = (url.hostname(), url.protocol() == "https:");
        let usual_port = if is_encrypted { 443 } else { 80 };
        let address = Address {
            url: url.href(),
            port: url.port().parse().unwrap_or(usual_port),
            is_loopback: matches!(&*host, "localhost" | "127.0.0.1" | "[::1]"),
            is_encrypted,
            host,
        };
        Self {
            platform,
            address,
            timeout,
        }
    }

    fn prepare(&self, request: &Request) -> JsValue {
        let method = match request.method {
            Method::Get => "GET",
            Method::Post => "POST",
            Method::Put => "PUT",
            Method::Delete => "DELETE",
        };
        let pair = |(name, value): &(&str, String)| Array::of2(&(*name).into(), &value.into());
        self.platform.prepare(
            method,
            &request.path,
            request.headers.iter().map(pair).collect(),
            request.body.as_deref().map(Uint8Array::from),
            request.most_bytes as f64,
        )
    }
}

impl Host for WebHost {
    type Draft = MemoryDraft;

    fn address(&self, _: Party) -> &Address {
        &self.address
    }

    async fn send(&self, request: &Request) -> Result<Reply, Fault> {
        let (request, timeout) = (self.prepare(request), to_milliseconds(self.timeout));
        let sent = abortable(|signal| self.platform.send(request, timeout, signal)).await;
        let sent: Sent = sent.unchecked_into();
        match sent.fault().as_deref() {
            None => Ok(Reply {
                status: sent.status(),
                body: sent.body().into(),
            }),
            Some("timeout") => Err(Fault::Timeout),
            Some("too-long") => Err(Fault::TooLong),
            Some(_) => Err(Fault::Network(sent.cause())),
        }
    }

    fn send_unawaited(&self, request: Request) {
        self.platform.send_unawaited(self.prepare(&request));
    }

    /// `fetch` has no way to close a connection later. Where it can, each closes with its reply.
    async fn disconnect(&self) {
        fulfilled(self.platform.end_unawaited()).await;
    }

    fn now(&self) -> Duration {
        from_milliseconds(self.platform.now())
    }

    fn unix_time(&self) -> u64 {
        (js_sys::Date::now() / 1e3) as u64
    }

    async fn marks(&self, key: &PublicKey) -> Result<Vec<String>, Error> {
        let marks = remembered(self.platform.marks().read_marks(&key.to_string())).await?;
        let marks: Array = marks.unchecked_into();
        Ok(marks.iter().filter_map(|mark| mark.as_string()).collect())
    }

    async fn replace_marks(&self, key: &PublicKey, new: &str, old: &[String]) -> Result<(), Error> {
        let (marks, key) = (self.platform.marks(), key.to_string());
        remembered(marks.replace(&key, new, old.to_vec()))
            .await
            .map(drop)
    }

    async fn sleep(&self, time: Duration) {
        abortable(|signal| self.platform.sleep(to_milliseconds(time), signal)).await;
    }

    /// There is one thread. An application that must not wait runs the client in a worker.
    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        Ok(work())
    }

    fn report(&self, progress: Progress) {
        let stage = format!("{:?}", progress.stage).to_ascii_lowercase();
        self.platform
            .report(&stage, progress.done as f64, progress.total as f64);
    }

    fn has_blob(&self, _: RandomId, blob: &Blob) -> bool {
        self.platform.cache().has(&blob.hash.to_string())
    }

    async fn read_blob(&self, _: RandomId, blob: &Blob) -> Result<Option<Bytes>, Error> {
        let kept = fulfilled(self.platform.cache().read(&blob.hash.to_string())).await;
        let bytes = kept.dyn_ref::<Uint8Array>().map(Uint8Array::to_vec);
        Ok(bytes.map(Bytes::from))
    }

    async fn draft_blob(&self, _: RandomId, blob: &Blob) -> Result<MemoryDraft, Error> {
        MemoryDraft::new(self.platform.cache(), blob)
    }

    fn keep_only(&self, _: RandomId, served: &[Hash]) {
        let names = served.iter().map(Hash::to_string).collect();
        self.platform.cache().keep_only(names);
    }
}
