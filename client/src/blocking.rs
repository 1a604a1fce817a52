//! The client for programs that have no async runtime.
//!
//! ```
//! # mod support { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/client/support.rs")); }
//! # let runtime = tokio::runtime::Runtime::new()?;
//! # let cluster = runtime.block_on(support::Served::entries(&[("evil.example", "")]));
//! # let url = &cluster.url;
//! let blocklist = cbpir_client::blocking::Client::connect(url)?;
//! assert!(blocklist.get("evil.example")?.is_some());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::sync::Arc;

use tokio::runtime::{self, Handle, Runtime};

use crate::{Builder, Error, Retrieval, Target};

/// [`crate::Client`] with calls that block. Threads may share it or clone it.
#[derive(Clone)]
pub struct Client {
    client: crate::Client,
    runtime: Arc<Runtime>,
}

impl Client {
    /// Connects with the default options. [`Builder::connect_blocking`] takes others.
    pub fn connect(url: impl Into<String>) -> Result<Self, Error> {
        crate::Client::builder(url).connect_blocking()
    }

    pub(crate) fn new(options: Builder) -> Result<Self, Error> {
        check_not_async()?;
        // A thread of its own notices closed connections between calls.
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| Error::Runtime(error.to_string()))?;
        Ok(Self {
            client: runtime.block_on(options.connect())?,
            runtime: Arc::new(runtime),
        })
    }

    /// See [`crate::Client::get`].
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        self.wait(self.client.get(key))
    }

    /// See [`crate::Client::get_index`].
    pub fn get_index(&self, index: u64) -> Result<Vec<u8>, Error> {
        self.wait(self.client.get_index(index))
    }

    /// See [`crate::Client::get_many`].
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.wait(self.client.get_many(keys))
    }

    /// See [`crate::Client::retrieve`].
    pub fn retrieve(&self, target: Target) -> Result<Retrieval, Error> {
        self.wait(self.client.retrieve(target))
    }

    /// See [`crate::Client::keys`].
    pub fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        self.wait(self.client.keys())
    }

    fn wait<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        check_not_async()?;
        self.runtime.block_on(call)
    }
}

/// Blocking there would panic.
fn check_not_async() -> Result<(), Error> {
    match Handle::try_current() {
        Ok(_) => Err(Error::Runtime(
            "inside a tokio runtime, use cbpir_client::Client".into(),
        )),
        Err(_) => Ok(()),
    }
}
