//! The async client.

use std::{fmt, sync::Arc};

use cbpir_core::{data::Manifest, plan::Planner, wire::ProblemKind};
use tokio::{sync::Mutex, time::sleep};

use crate::{
    Answered, Builder, Error, Mode, Prepared, Retrieval, Target, amortized, batch,
    http::{BUSY_PAUSE, Endpoint},
    operator::check_apart,
    snapshot::Snapshot,
};

/// How often a retrieval starts again, with fresh secrets, after the cluster has changed.
const RESTARTS: usize = 3;

/// A connection to a cluster, for programs that run on tokio. Clones share it.
///
/// When the cluster retires the snapshot that it reads, it moves to the newest by itself.
#[derive(Clone)]
pub struct Client {
    operators: Arc<Operators>,
    snapshot: Arc<Mutex<Arc<Snapshot>>>,
}

/// The operators of a client, and its options.
pub(crate) struct Operators {
    pub(crate) options: Builder,
    pub(crate) main: Endpoint,
    /// The second operator, who gets Q₁.
    pub(crate) mask: Option<Endpoint>,
}

impl Operators {
    fn new(options: Builder) -> Result<Self, Error> {
        let main = Endpoint::new(&options.operator, &options)?;
        let mask = match &options.mode {
            Mode::CbcpirTwoOperators { mask, .. } => {
                let mask = Endpoint::new(mask, &options)?;
                check_apart(&main.base, &mask.base)?;
                Some(mask)
            }
            _ => None,
        };
        Ok(Self {
            options,
            main,
            mask,
        })
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client")
            .field(&self.operators.options)
            .finish()
    }
}

impl Client {
    /// Connects to the coordinator at `url` with the default options, which are private.
    pub async fn connect(url: impl Into<String>) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts to configure a client of the coordinator at `url`.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder::new(url.into())
    }

    pub(crate) async fn new(options: Builder) -> Result<Self, Error> {
        options.mode.check(&options.shape)?;
        let operators = Arc::new(Operators::new(options)?);
        let snapshot = Arc::new(Snapshot::newest(operators.clone()).await?);
        Ok(Self {
            operators,
            snapshot: Arc::new(Mutex::new(snapshot)),
        })
    }

    /// The value of `key`, or nothing if the database has no such key.
    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.retrieve(Target::Key(key.into())).await?.value)
    }

    /// The record numbered `index`, counting from 0.
    pub async fn get_index(&self, index: u64) -> Result<Vec<u8>, Error> {
        let value = self.retrieve(Target::Index(index)).await?.value;
        value.ok_or_else(|| Error::wrong_answer("its slot lacks the record"))
    }

    /// The values of `keys`, in their order. Each key takes one retrieval, even if two are equal
    /// or share a slot.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        let targets: Vec<_> = keys
            .into_iter()
            .map(|key| Target::Key(key.into()))
            .collect();
        let outcomes = self.retrieve_many(&targets).await?;
        outcomes
            .into_iter()
            .map(|outcome| Ok(outcome?.value))
            .collect()
    }

    /// Retrieves `target`, and says what that cost.
    pub async fn retrieve(&self, target: Target) -> Result<Retrieval, Error> {
        self.retrieve_many(&[target]).await?.remove(0)
    }

    /// Retrieves all `targets` concurrently, and returns one outcome for each, in their order. It
    /// fails as a whole only before any of them is retrieved.
    pub async fn retrieve_many(
        &self,
        targets: &[Target],
    ) -> Result<Vec<Result<Retrieval, Error>>, Error> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        self.check_targets(targets).await?;
        if let Mode::CbcpirAmortizedLeakingIndex { params, variant } = self.operators.options.mode {
            return self
                .restarting(|snapshot| amortized::run(snapshot, params, variant, targets))
                .await;
        }
        let fetch = |target| self.fetch(target);
        Ok(batch::run(&self.operators.options, targets.to_vec(), fetch).await)
    }

    /// Makes the queries for `target` without sending them, so that the work can be done ahead.
    /// [`Mode::CbcpirAmortizedLeakingIndex`] refuses this, since it works a batch at a time.
    pub async fn prepare(&self, target: &Target) -> Result<Prepared, Error> {
        self.check_targets(std::slice::from_ref(target)).await?;
        self.restarting(|snapshot| Prepared::new(snapshot, target))
            .await
    }

    /// Every key, if the operator has published the list. The list is an ordinary download.
    pub async fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        self.restarting(|snapshot| async move { snapshot.keys().await })
            .await
    }

    /// The sizes and contents of the snapshot that the client reads now.
    pub async fn manifest(&self) -> Manifest {
        self.current().await.manifest.clone()
    }

    /// The facts that the client plans from.
    pub async fn planner(&self) -> Result<Planner, Error> {
        self.current().await.planner().await
    }

    /// Moves to the newest snapshot now, without waiting for the old one to be retired.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.replace(&self.current().await).await
    }

    /// Stopping later at an index that is out of range would show where in the list it is.
    async fn check_targets(&self, targets: &[Target]) -> Result<(), Error> {
        self.restarting(|snapshot| async move {
            for target in targets {
                snapshot.locate(target).await?;
            }
            Ok(())
        })
        .await
    }

    async fn fetch(&self, target: Target) -> Result<Answered, Error> {
        let target = &target;
        self.restarting(
            |snapshot| async move { Prepared::new(snapshot, target).await?.send().await },
        )
        .await
    }

    /// Runs `attempt`, and runs it again on fresh facts if the server says that they are stale.
    async fn restarting<T, F>(&self, attempt: impl Fn(Arc<Snapshot>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        for _ in 0..RESTARTS {
            let snapshot = self.current().await;
            match attempt(snapshot.clone()).await {
                Err(error) if error.is_stale() => {
                    // A worker may be back soon, or a lagging coordinator may catch up.
                    use ProblemKind::{BlocksUnavailable, NotFound, UnknownSnapshot};
                    if matches!(
                        error.problem(),
                        Some(BlocksUnavailable | NotFound | UnknownSnapshot)
                    ) {
                        sleep(BUSY_PAUSE).await;
                    }
                    self.replace(&snapshot).await?;
                }
                outcome => return outcome,
            }
        }
        attempt(self.current().await).await
    }

    async fn current(&self) -> Arc<Snapshot> {
        self.snapshot.lock().await.clone()
    }

    /// Of several retrievals that find one snapshot stale, only the first asks the server.
    async fn replace(&self, stale: &Arc<Snapshot>) -> Result<(), Error> {
        let mut current = self.snapshot.lock().await;
        if Arc::ptr_eq(&current, stale) {
            *current = Arc::new(Snapshot::newest(self.operators.clone()).await?);
        }
        Ok(())
    }
}
