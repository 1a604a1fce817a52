//! Runs the client's logic on tokio, with reqwest for its requests and a folder for its cache.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use cbpir_core::{
    Hash, RandomId,
    format::Blob,
    keys::PublicKey,
    lookup::{Address, Error, Fault, Host, Party, Progress, Reply, Request},
};
use rayon::ThreadPool;
use tokio::{
    runtime::Handle,
    task::{self, JoinHandle},
    time::timeout_at,
};

use crate::{
    cache::{Cache, PartFile},
    http::Endpoint,
    marks::Marks,
};

/// How long requests in the background may hold up the closing of connections.
const FAREWELL: Duration = Duration::from_secs(1);

/// The application's function that hears of progress, if it gave one.
#[derive(Clone, Default)]
pub(crate) struct Reporter(pub(crate) Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl fmt::Debug for Reporter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

pub(crate) struct NativeHost {
    /// The main operator's, and then any second one's.
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) cache: Cache,
    pub(crate) marks: Marks,
    pub(crate) reporter: Reporter,
    /// Where computations run, if not on rayon's global pool.
    pub(crate) thread_pool: Option<Arc<ThreadPool>>,
    pub(crate) started: Instant,
    /// The requests that nobody waits for.
    pub(crate) background: Mutex<Vec<JoinHandle<Result<Reply, Fault>>>>,
}

impl NativeHost {
    fn endpoint(&self, party: Party) -> &Endpoint {
        &self.endpoints[party as usize]
    }
}

impl Host for NativeHost {
    type Draft = PartFile;

    fn address(&self, party: Party) -> &Address {
        &self.endpoint(party).address
    }

    async fn send(&self, request: &Request) -> Result<Reply, Fault> {
        self.endpoint(request.to).send(request).await
    }

    fn send_unawaited(&self, request: Request) {
        if let Ok(runtime) = Handle::try_current() {
            let mut tasks = self
                .background
                .lock()
                .unwrap_or_else(PoisonError::into_inner);
            tasks.retain(|task| !task.is_finished());
            tasks.push(runtime.spawn(self.endpoint(request.to).send(&request)));
        }
    }

    async fn disconnect(&self) {
        // Any request keeps all connections open, and a server could leave one unanswered.
        let tasks = std::mem::take(
            &mut *self
                .background
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        );
        let deadline = (Instant::now() + FAREWELL).into();
        for mut task in tasks {
            if timeout_at(deadline, &mut task).await.is_err() {
                task.abort();
                let _ = task.await;
            }
        }
        self.endpoints.iter().for_each(Endpoint::disconnect);
        // Each connection has a task, which closes it. They must run before this one blocks.
        task::yield_now().await;
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn unix_time(&self) -> u64 {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs()
    }

    async fn sleep(&self, time: Duration) {
        tokio::time::sleep(time).await;
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let outcome = match self.thread_pool.clone() {
            Some(pool) => task::spawn_blocking(move || pool.install(work)).await,
            None => task::spawn_blocking(work).await,
        };
        outcome.map_err(|error| Error::Runtime(error.to_string()))
    }

    fn report(&self, progress: Progress) {
        if let Some(report) = &self.reporter.0 {
            report(progress);
        }
    }

    fn has_blob(&self, store: RandomId, blob: &Blob) -> bool {
        self.cache.has(store, blob)
    }

    async fn read_blob(&self, store: RandomId, blob: &Blob) -> Result<Option<Bytes>, Error> {
        self.cache.read(store, blob)
    }

    async fn draft_blob(&self, store: RandomId, blob: &Blob) -> Result<PartFile, Error> {
        self.cache.draft(store, blob).await
    }

    fn keep_only(&self, store: RandomId, served: &[Hash]) {
        self.cache.keep_only(store, served);
    }

    async fn marks(&self, key: &PublicKey) -> Result<Vec<String>, Error> {
        self.marks.read(key)
    }

    async fn replace_marks(&self, key: &PublicKey, new: &str, old: &[String]) -> Result<(), Error> {
        self.marks.replace(key, new, old)
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Read, net::TcpListener};

    use cbpir_core::{Operator, lookup::Method};

    use super::*;
    use crate::http::Timeouts;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_request_that_the_server_leaves_unanswered_keeps_no_connection_open() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let operator = Operator::new(format!("http://{}", listener.local_addr().unwrap()));
        let [connect, request] = [Duration::from_secs(600); 2];
        let host = NativeHost {
            endpoints: vec![Endpoint::new(&operator, Timeouts { connect, request }).unwrap()],
            cache: Cache::at(None),
            marks: Marks::at(None),
            reporter: Reporter::default(),
            thread_pool: None,
            started: Instant::now(),
            background: Mutex::default(),
        };
        host.send_unawaited(Request {
            to: Party::Main,
            method: Method::Delete,
            path: "v1/sessions/0".into(),
            headers: Vec::new(),
            body: None,
            most_bytes: 0,
        });
        let (mut socket, mut seen) = (listener.accept().unwrap().0, String::new());
        host.disconnect().await;
        socket
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        socket.read_to_string(&mut seen).unwrap();
        assert!(seen.starts_with("DELETE"));
    }
}
