//! One lookup of random targets, with a stock of queries that were made beforehand.

use std::{
    num::NonZeroUsize,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use cbpir_client::{Answered, Client, Error, Prepared, Retrieval, Stats, Target};
use cbpir_core::{
    SecretRng,
    format::{Contents, Manifest, random_record},
    plan::{Capacity, Plan},
    wire::ProblemKind,
};
use futures_util::{StreamExt, stream};
use rand::RngExt;
use tokio::{sync::Mutex, task::spawn_blocking};

use crate::{Options, Progress, Stage};

/// How often a retrieval starts again after the cluster has changed, as in the client.
const RESTARTS: u64 = 3;

/// A round's secret is at most two columns of its query, or one short vector of this many bytes.
const SECRET_BYTES: u64 = 32 << 10;

/// How one retrieval went.
pub(crate) struct Outcome {
    pub(crate) due: Instant,
    /// When the answer's last byte came, or the error.
    pub(crate) ended: Instant,
    pub(crate) restarts: u64,
    pub(crate) answer: Result<Answer, Error>,
}

pub(crate) struct Answer {
    pub(crate) stats: Stats,
    /// The time to make the query, unless it came from the stock.
    pub(crate) query: Option<Duration>,
    pub(crate) check: Check,
}

pub(crate) enum Check {
    Skipped,
    /// With the time that it took.
    Right(Duration),
    Wrong(String),
}

pub(crate) struct Retriever {
    client: Client,
    keys: u64,
    seed: Option<u64>,
    view: Mutex<View>,
}

/// What holds for as long as the client reads one snapshot.
struct View {
    number: u64,
    manifest: Arc<Manifest>,
    stock: Vec<Query>,
}

struct Query {
    prepared: Prepared,
    original: Option<Original>,
}

/// The generated record that an answer must hold.
struct Original {
    seed: u64,
    index: u64,
    record_size: u64,
}

impl Retriever {
    pub(crate) async fn new(client: Client, options: &Options) -> Self {
        let view = Mutex::new(View {
            number: 0,
            manifest: Arc::new(client.manifest().await),
            stock: Vec::new(),
        });
        Self {
            client,
            keys: options.keys.get(),
            seed: options.seed,
            view,
        }
    }

    /// Makes one query, so that the client plans now, and downloads what the scheme has prepared
    /// for it. The number is the size of that download.
    pub(crate) async fn plan(&self) -> Result<(Plan, Capacity, u64), Error> {
        let manifest = self.client.manifest().await;
        let plan = match self.keys {
            1 => self.make_query(&manifest).await?.prepared.plan().cloned(),
            keys => self.client.plan(keys).await?,
        };
        let plan = plan.ok_or_else(|| {
            Error::Config("downloading sends no queries, so it puts no load on the workers".into())
        })?;
        let prepared = manifest.base().preparation(plan.scheme().name());
        let hint_bytes = prepared.map_or(0, |prepared| prepared.download.bytes);
        Ok((plan, self.client.planner().await.capacity, hint_bytes))
    }

    /// Makes the `wanted` queries on all cores, or as many as fit `memory`, and says how many.
    pub(crate) async fn stock(
        &self,
        wanted: u64,
        plan: &Plan,
        memory: u64,
        progress: impl Fn(Progress),
    ) -> Result<u64, Error> {
        let secret = SECRET_BYTES.max(2 * plan.sizes().query_column as u64);
        let each = plan.upload_bytes() + plan.rounds().len() as u64 * secret;
        if each > memory {
            let [each, memory] = [each, memory].map(ByteSize);
            return Err(Error::Config(format!(
                "one prepared query takes {each}, and {memory} is allowed; give --prepare more"
            )));
        }
        let (stage, total) = (Stage::Prepare, wanted.min(memory / each));
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let View {
            manifest, stock, ..
        } = &mut *self.view.lock().await;
        let queries = stream::iter(0..total).map(|_| self.make_query(manifest));
        let mut queries = queries.buffer_unordered(cores);
        while let Some(query) = queries.next().await {
            stock.push(query?);
            let done = stock.len() as u64;
            progress(Progress { stage, done, total });
        }
        Ok(total)
    }

    /// Retrieves a random target. Like any client, it starts again if its snapshot has gone.
    pub(crate) async fn retrieve(self: Arc<Self>, due: Instant, check: bool) -> Outcome {
        if self.keys > 1 {
            return self.retrieve_many(due).await;
        }
        let mut restarts = 0;
        let fetched = loop {
            let mut view = self.view.lock().await;
            let (number, manifest, stocked) =
                (view.number, view.manifest.clone(), view.stock.pop());
            drop(view);
            match self.fetch(&manifest, stocked).await {
                Err(error) if restarts < RESTARTS && is_stale(&error) => restarts += 1,
                fetched => break fetched,
            }
            if let Err(error) = self.move_on(number).await {
                break Err(error);
            }
        };
        let ended = Instant::now();
        let answer = async {
            let (answered, original, query) = fetched?;
            let stats = answered.stats().clone();
            let check = match check {
                true => spawn_blocking(|| verify(answered, original)).await,
                false => Ok(Check::Skipped),
            };
            let check = check.unwrap_or_else(|error| Check::Wrong(error.to_string()));
            Ok(Answer {
                stats,
                query,
                check,
            })
        };
        Outcome {
            due,
            ended,
            restarts,
            answer: answer.await,
        }
    }

    async fn fetch(
        &self,
        manifest: &Manifest,
        stocked: Option<Query>,
    ) -> Result<(Answered, Option<Original>, Option<Duration>), Error> {
        let started = Instant::now();
        let (query, took) = match stocked {
            Some(query) => (query, None),
            None => (self.make_query(manifest).await?, Some(started.elapsed())),
        };
        Ok((query.prepared.send().await?, query.original, took))
    }

    /// A whole call of the client, which makes the queries, starts again if need be, and decodes.
    async fn retrieve_many(&self, due: Instant) -> Outcome {
        let answer = async {
            let manifest = self.client.manifest().await;
            let drawn = (0..self.keys).map(|_| self.draw(&manifest));
            let (targets, originals): (Vec<_>, Vec<_>) = drawn.collect::<Result<_, _>>()?;
            let found = self.client.retrieve_many(&targets).await?;
            let mut all = found.iter().flatten().map(|one| &one.stats);
            let mut stats = all.next().cloned().unwrap_or_default();
            all.for_each(|one| stats.add(one));
            let mut check = Check::Right(Duration::from_secs_f64(stats.decode_seconds));
            for (found, original) in found.into_iter().zip(originals) {
                if let Some(wrong @ Check::Wrong(_)) = fault(found, original)? {
                    check = wrong;
                }
            }
            let query = Some(Duration::from_secs_f64(stats.query_seconds));
            Ok(Answer {
                stats,
                query,
                check,
            })
        };
        let answer = answer.await;
        Outcome {
            due,
            ended: Instant::now(),
            restarts: 0,
            answer,
        }
    }

    async fn make_query(&self, manifest: &Manifest) -> Result<Query, Error> {
        let (target, original) = self.draw(manifest)?;
        let prepared = self.client.prepare(&target).await?;
        Ok(Query { prepared, original })
    }

    fn draw(&self, manifest: &Manifest) -> Result<(Target, Option<Original>), Error> {
        let below = |end| SecretRng::from_os().random_range(0..end);
        match (self.seed, manifest.contents()) {
            (None, _) => Ok((Target::Slot(below(manifest.layout().slots())), None)),
            (Some(seed), &Contents::Records { count, record_size }) => {
                let index = below(count);
                Ok((
                    Target::Index(index),
                    Some(Original {
                        seed,
                        index,
                        record_size,
                    }),
                ))
            }
            (Some(_), _) => {
                let reason =
                    "this database holds keyed entries, not generated records; leave out --seed";
                Err(Error::Config(reason.into()))
            }
        }
    }

    /// Moves to the newest snapshot, unless another retrieval has done so since the view `stale`.
    async fn move_on(&self, stale: u64) -> Result<(), Error> {
        let mut view = self.view.lock().await;
        if view.number == stale {
            self.client.refresh().await?;
            *view = View {
                number: stale + 1,
                manifest: Arc::new(self.client.manifest().await),
                stock: Vec::new(),
            };
        }
        Ok(())
    }
}

/// Whether the cluster has changed under a retrieval. A target is only ever out of range because
/// it was drawn for an earlier snapshot.
fn is_stale(error: &Error) -> bool {
    use ProblemKind::{SnapshotGone, TooLarge, UnknownSnapshot};
    matches!(error, Error::Target(_))
        || matches!(
            error.problem(),
            Some(SnapshotGone | UnknownSnapshot | TooLarge)
        )
}

fn verify(answered: Answered, original: Option<Original>) -> Check {
    let started = Instant::now();
    match fault(answered.decode(), original) {
        Ok(fault) => fault.unwrap_or(Check::Right(started.elapsed())),
        Err(error) => Check::Wrong(error.to_string()),
    }
}

/// What keeps one outcome from being right, if anything. It fails if there was no answer to check.
fn fault(
    found: Result<Retrieval, Error>,
    original: Option<Original>,
) -> Result<Option<Check>, Error> {
    Ok(match (found, original) {
        (Err(Error::WrongAnswer(cause)), _) => Some(Check::Wrong(cause)),
        // The target was drawn just before an update made the database smaller.
        (Err(Error::Target(_)), _) => Some(Check::Skipped),
        (Err(error), _) => return Err(error),
        (
            Ok(retrieval),
            Some(Original {
                seed,
                index,
                record_size,
            }),
        ) if retrieval.value != Some(random_record(seed, index, record_size)) => {
            let cause = "has a good checksum, but is not what seed";
            Some(Check::Wrong(format!(
                "record {index} {cause} {seed} generates"
            )))
        }
        (Ok(_), _) => None,
    })
}
