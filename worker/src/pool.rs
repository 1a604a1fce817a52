//! Decides which tile runs next.
//!
//! Each scheme has one lane for all its parameters, and the lane that has had the least time goes
//! first, so a slow scheme cannot starve a fast one. Within a lane the oldest tile goes first and
//! takes along waiting tiles that read the same bytes, if its scheme gains by that. Nothing waits
//! for company, and a tile that nobody waits for is skipped.

use std::{
    collections::{HashMap, VecDeque},
    num::NonZeroUsize,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use cbpir_core::SchemeSpec;
use cbpir_service::{ApiError, StartError, lock};
use tokio::sync::oneshot;

use crate::scan::{RoundQuery, Scan};

pub(crate) struct Pool {
    threads: rayon::ThreadPool,
    queue: Arc<Mutex<Queue>>,
}

/// What the pool has done since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) scans: u64,
    pub(crate) readers: u64,
    pub(crate) busy: Duration,
}

#[derive(Default)]
struct Queue {
    lanes: HashMap<&'static str, Lane>,
    totals: Totals,
}

#[derive(Default)]
struct Lane {
    served: Duration,
    /// Short steps that a session must take before it can queue any tile.
    steps: VecDeque<Step>,
    tiles: VecDeque<Tile>,
}

type Step = Box<dyn FnOnce() + Send>;

struct Tile {
    scan: Scan,
    query: Arc<RoundQuery>,
    reply: oneshot::Sender<Vec<u8>>,
}

enum Work {
    Step(Step),
    Tiles(Vec<Tile>),
}

impl Pool {
    pub(crate) fn new(threads: Option<NonZeroUsize>) -> Result<Self, StartError> {
        let threads = rayon::ThreadPoolBuilder::new()
            .num_threads(threads.map_or(0, NonZeroUsize::get))
            .thread_name(|number| format!("compute-{number}"))
            // Without a handler a panic aborts the process. With one, only its replies are lost.
            .panic_handler(|_| tracing::error!("a computation panicked"))
            .build()
            .map_err(|error| StartError::Setting(format!("cannot start threads: {error}")))?;
        Ok(Self {
            threads,
            queue: Arc::default(),
        })
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads.current_num_threads()
    }

    pub(crate) fn totals(&self) -> Totals {
        lock(&self.queue).totals
    }

    /// Runs `step` ahead of the tiles of its `scheme`.
    pub(crate) async fn step<T: Send + 'static>(
        &self,
        scheme: SchemeSpec,
        step: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let (reply, result) = oneshot::channel();
        lock(&self.queue)
            .lane(scheme)
            .steps
            .push_back(Box::new(move || {
                if !reply.is_closed() {
                    let _ = reply.send(step());
                }
            }));
        self.wake(1);
        result.await.map_err(failed)
    }

    /// Queues `scan` at once, in enough tiles for so many `threads`, and yields its output.
    pub(crate) fn scan(
        &self,
        scan: &Scan,
        query: &Arc<RoundQuery>,
        threads: usize,
    ) -> impl Future<Output = Result<Vec<u8>, ApiError>> + use<> {
        let (tiles, results): (Vec<_>, Vec<_>) = (scan.tiles(threads).into_iter())
            .map(|scan| {
                let (reply, result) = oneshot::channel();
                (
                    Tile {
                        scan,
                        query: query.clone(),
                        reply,
                    },
                    result,
                )
            })
            .unzip();
        lock(&self.queue)
            .lane(scan.plan().scheme())
            .tiles
            .extend(tiles);
        self.wake(results.len());
        async {
            let outputs = futures_util::future::try_join_all(results)
                .await
                .map_err(failed)?;
            Ok(<[_; 1]>::try_from(outputs).map_or_else(|many| many.concat(), |[one]| one))
        }
    }

    /// Each turn takes whatever is most due by then, which need not be what it was added for.
    fn wake(&self, turns: usize) {
        for _ in 0..turns {
            let queue = self.queue.clone();
            self.threads.spawn(move || take_turn(&queue));
        }
    }
}

fn failed(_: oneshot::error::RecvError) -> ApiError {
    ApiError::internal("a computation failed")
}

fn take_turn(queue: &Mutex<Queue>) {
    let Some((scheme, work)) = lock(queue).next() else {
        return;
    };
    let started = Instant::now();
    match work {
        Work::Step(step) => step(),
        Work::Tiles(tiles) => {
            let queries: Vec<_> = tiles.iter().map(|tile| &*tile.query).collect();
            let outputs = tiles[0].scan.run(&queries);
            for (tile, output) in tiles.into_iter().zip(outputs) {
                let _ = tile.reply.send(output);
            }
        }
    }
    let mut queue = lock(queue);
    queue.totals.busy += started.elapsed();
    if let Some(lane) = queue.lanes.get_mut(scheme) {
        lane.served += started.elapsed();
    }
}

impl Queue {
    /// A new lane starts level with the one that is furthest behind.
    fn lane(&mut self, scheme: SchemeSpec) -> &mut Lane {
        let served = self
            .lanes
            .values()
            .map(|lane| lane.served)
            .min()
            .unwrap_or_default();
        self.lanes.entry(scheme.name()).or_insert_with(|| Lane {
            served,
            ..Lane::default()
        })
    }

    fn next(&mut self) -> Option<(&'static str, Work)> {
        self.lanes.retain(|_, lane| {
            lane.tiles.retain(|tile| !tile.reply.is_closed());
            !lane.steps.is_empty() || !lane.tiles.is_empty()
        });
        let (&scheme, lane) = self.lanes.iter_mut().min_by_key(|(_, lane)| lane.served)?;
        if let Some(step) = lane.steps.pop_front() {
            return Some((scheme, Work::Step(step)));
        }
        let mut tiles = vec![lane.tiles.pop_front()?];
        let (mut at, most) = (0, tiles[0].scan.plan().sizes().shared_queries);
        while at < lane.tiles.len() && tiles.len() < most {
            if lane.tiles[at].scan.reads_the_same_as(&tiles[0].scan) {
                tiles.extend(lane.tiles.remove(at));
            } else {
                at += 1;
            }
        }
        self.totals.scans += 1;
        self.totals.readers += tiles.len() as u64;
        Some((scheme, Work::Tiles(tiles)))
    }
}
