//! The client for programs that have no async runtime.
//!
//! ```no_run
//! let blocklist = cbpir_client::blocking::Client::connect("https://pir.example.org")?;
//! if blocklist.get("evil.example")?.is_some() {
//!     println!("blocked");
//! }
//! # Ok::<(), cbpir_client::Error>(())
//! ```

use std::sync::Arc;

use cbpir_core::{
    format::Manifest,
    lookup::{Error, Retrieval, Target},
};
use tokio::runtime::{self, Handle, Runtime};

use crate::client;

/// [`crate::Client`] with calls that block. Threads may share it or clone it.
///
/// Inside a tokio runtime its calls fail with [`Error::Runtime`].
#[derive(Clone, Debug)]
pub struct Client {
    client: client::Client,
    runtime: Arc<OwnRuntime>,
}

/// A runtime that stops without waiting, since waiting would panic inside another one.
#[derive(Debug)]
struct OwnRuntime {
    handle: Handle,
    running: Option<Runtime>,
}

impl Drop for OwnRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.running.take() {
            runtime.shutdown_background();
        }
    }
}

impl Client {
    /// Runs `connect` on a runtime of its own, which the client then keeps.
    pub(crate) fn start(
        connect: impl Future<Output = Result<client::Client, Error>>,
    ) -> Result<Self, Error> {
        check_not_async()?;
        // A thread of its own notices closed connections between calls.
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| Error::Runtime(error.to_string()))?;
        Ok(Self {
            client: runtime.block_on(connect)?,
            runtime: Arc::new(OwnRuntime {
                handle: runtime.handle().clone(),
                running: Some(runtime),
            }),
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

    /// See [`crate::Client::retrieve_many`].
    pub fn retrieve_many(
        &self,
        targets: &[Target],
    ) -> Result<Vec<Result<Retrieval, Error>>, Error> {
        self.wait(self.client.retrieve_many(targets))
    }

    /// See [`crate::Client::keys`].
    pub fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        self.wait(self.client.keys())
    }

    /// See [`crate::Client::manifest`].
    pub fn manifest(&self) -> Result<Manifest, Error> {
        self.wait(async { Ok(self.client.manifest().await) })
    }

    /// See [`crate::Client::refresh`].
    pub fn refresh(&self) -> Result<(), Error> {
        self.wait(self.client.refresh())
    }

    fn wait<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        check_not_async()?;
        self.runtime.handle.block_on(call)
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
