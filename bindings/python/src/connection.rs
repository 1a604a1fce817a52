//! One Python client's methods, each of which makes a [`Call`].

use std::{
    io,
    sync::{Arc, OnceLock},
    time::Instant,
};

use cbpir_client::{Builder, Client, Error, Target};
use pyo3::{prelude::*, types::PyDict};
use tokio::sync::Mutex;

use crate::{call::Call, engine::Engine, fork::PerProcess, news::News, options};

/// The Rust client of one process. The first call that needs it connects it.
pub(crate) struct SharedClient {
    builder: Builder,
    client: OnceLock<Client>,
    /// When connecting last failed, and why. The call that is connecting holds the lock.
    failure: Mutex<Option<(Instant, Error)>>,
}

impl SharedClient {
    /// Of several callers only one connects, and the others share its outcome.
    async fn connected(&self) -> Result<Client, Error> {
        let called_at = Instant::now();
        let mut failure = self.failure.lock().await;
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        if let Some((_, error)) = failure.as_ref().filter(|(at, _)| *at > called_at) {
            return Err(error.clone());
        }
        match self.builder.clone().connect().await {
            Ok(client) => Ok(self.client.get_or_init(|| client).clone()),
            Err(error) => Err(failure.insert((Instant::now(), error)).1.clone()),
        }
    }

    pub(crate) async fn disconnect(&self) {
        if let Some(client) = self.client.get() {
            client.disconnect().await;
        }
    }
}

#[derive(FromPyObject)]
enum KeyOrIndex {
    Key(String),
    Index(u64),
}

impl From<KeyOrIndex> for Target {
    fn from(target: KeyOrIndex) -> Self {
        match target {
            KeyOrIndex::Key(key) => Self::Key(key),
            KeyOrIndex::Index(index) => Self::Index(index),
        }
    }
}

/// A client's options, and the Rust client that this process has made of them.
#[pyclass(frozen, module = "cbpir._native")]
pub(crate) struct Connection {
    builder: Builder,
    shared: PerProcess<Arc<SharedClient>>,
}

#[pymethods]
impl Connection {
    #[new]
    fn new(keywords: &Bound<'_, PyDict>) -> PyResult<Self> {
        Ok(Self {
            builder: options::builder(keywords)?,
            shared: PerProcess::empty(),
        })
    }

    fn connect(&self) -> io::Result<Call> {
        self.call(|_| async { Ok(News::NOTHING) })
    }

    fn get(&self, key: String) -> io::Result<Call> {
        self.call(|client| async move { client.get(&key).await.map(News::Value) })
    }

    fn get_index(&self, index: u64) -> io::Result<Call> {
        self.call(
            move |client| async move { Ok(News::Value(Some(client.get_index(index).await?))) },
        )
    }

    fn get_many(&self, keys: Vec<String>) -> io::Result<Call> {
        self.call(|client| async move { client.get_many(keys).await.map(News::Values) })
    }

    fn retrieve(&self, target: KeyOrIndex) -> io::Result<Call> {
        self.call(|client| async move { client.retrieve(target.into()).await.map(News::from) })
    }

    fn retrieve_many(&self, targets: Vec<KeyOrIndex>) -> io::Result<Call> {
        let targets: Vec<_> = targets.into_iter().map(Target::from).collect();
        self.call(|client| async move {
            let outcomes = client.retrieve_many(&targets).await?.into_iter();
            let each = outcomes.map(|outcome| outcome.map_or_else(News::from, News::from));
            Ok(News::Outcomes(each.collect()))
        })
    }

    fn keys(&self) -> io::Result<Call> {
        self.call(|client| async move { client.keys().await.map(News::Keys) })
    }

    fn refresh(&self) -> io::Result<Call> {
        self.call(|client| async move { client.refresh().await.map(|()| News::NOTHING) })
    }

    /// Lets go of the Rust client, if this process has one. Calls that are under way keep it until
    /// they end.
    fn close(&self) -> Option<Call> {
        let shared = self.shared.lock().value.take()?;
        let close = async move {
            shared.disconnect().await;
            Ok(News::NOTHING)
        };
        Some(Call::new(close, None))
    }
}

impl Connection {
    fn call<F>(&self, method: impl FnOnce(Client) -> F + Send + 'static) -> io::Result<Call>
    where
        F: Future<Output = Result<News, Error>> + Send,
    {
        let shared = self.shared()?;
        let to_disconnect = Some(shared.clone());
        let work = async move { method(shared.connected().await?).await };
        Ok(Call::new(work, to_disconnect))
    }

    fn shared(&self) -> io::Result<Arc<SharedClient>> {
        let thread_pool = Engine::get()?.thread_pool.clone();
        let unconnected = || {
            Arc::new(SharedClient {
                builder: self.builder.clone().thread_pool(thread_pool),
                client: OnceLock::new(),
                failure: Mutex::default(),
            })
        };
        Ok(self
            .shared
            .lock()
            .value
            .get_or_insert_with(unconnected)
            .clone())
    }
}
