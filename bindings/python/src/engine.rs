//! The threads that all clients of one process share.

use std::{io, sync::Arc, time::Duration};

use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::runtime::{self, Runtime};
use tokio_util::task::TaskTracker;

use crate::fork::{self, PerProcess};

/// How long a thread for blocking work waits for more. It counts as working until it ends, so this
/// also delays a fork.
const SPARE_THREAD_LIFE: Duration = Duration::from_millis(5);

static ENGINE: PerProcess<Arc<Engine>> = PerProcess::empty();

pub(crate) struct Engine {
    pub(crate) runtime: Runtime,
    /// It computes only while a working thread of the runtime waits for it.
    pub(crate) thread_pool: Arc<ThreadPool>,
    /// The tasks that tell servers of cancelled calls.
    pub(crate) farewells: TaskTracker,
}

impl Engine {
    /// This process's engine, which starts when it is first needed and never stops.
    pub(crate) fn get() -> io::Result<Arc<Self>> {
        match &mut ENGINE.lock().value {
            Some(engine) => Ok(engine.clone()),
            empty => Ok(empty.insert(Arc::new(Self::start()?)).clone()),
        }
    }

    pub(crate) fn if_running() -> Option<Arc<Self>> {
        ENGINE.lock().value.clone()
    }

    fn start() -> io::Result<Self> {
        let thread_pool = ThreadPoolBuilder::new()
            .thread_name(|_| "cbpir-compute".into())
            .build()
            .map_err(io::Error::other)?;
        // A new thread sets up globals of rayon's, which no fork may interrupt.
        thread_pool.broadcast(|_| ());
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("cbpir")
            .thread_keep_alive(SPARE_THREAD_LIFE)
            .on_thread_start(fork::work)
            .on_thread_park(fork::rest)
            .on_thread_unpark(fork::work)
            .on_thread_stop(fork::rest)
            .enable_all()
            .build()?;
        // A closed tracker still takes tasks, and can be waited for.
        let farewells = TaskTracker::new();
        farewells.close();
        Ok(Self {
            runtime,
            thread_pool: Arc::new(thread_pool),
            farewells,
        })
    }
}
