//! Follows the store, and finds the snapshot that each database should serve.
//!
//! That is the newest one that loads. A sound snapshot is never given up for one that does not.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use cbpir_core::{DatabaseName, Hash, wire::Phase};
use cbpir_service::lock;
use cbpir_store::{Error, History, Pointer, Published};
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{Candidate, Cluster, Database, Member, Snapshot, State};

/// After a search that met a bad snapshot, the same history rests for so many times as long as that
/// took. Otherwise a large damaged hint would be read at every poll.
const REST: u32 = 20;

/// How many snapshots before the newest a starting coordinator looks for on the workers.
const STILL_WARM: usize = 8;

const NO_SEAL_KEY: &str = "it is sealed, and this coordinator was given no --seal-key that fits";

/// Reads one database's history. Each has a task of its own, so that none waits for another.
struct Follower {
    cluster: Arc<Cluster>,
    name: DatabaseName,
    /// The number of the pointer that was last served or dropped. Damage never leads further back.
    floor: u64,
    /// The snapshots that no worker could load, and why. Workers soon forget that.
    declined: HashMap<Hash, String>,
    /// The pointers at which the store has failed, for another cause than damage.
    stumbled: HashSet<u64>,
    /// The newest number of a history that rests, and until when.
    resting: Option<(u64, Instant)>,
}

/// What one pointer comes to.
enum Verdict {
    Loadable(Candidate),
    Declined(Candidate, String),
    /// It is sealed with a key that this coordinator lacks.
    Locked,
    Dropped,
    /// `gc` has removed it.
    Gone,
}

impl Cluster {
    pub(super) async fn follow_store(self: &Arc<Self>) {
        let mut tasks = BTreeMap::<DatabaseName, AbortOnDropHandle<Follower>>::new();
        loop {
            let listed = self.store.histories().await;
            let is_empty = listed.as_ref().is_ok_and(Vec::is_empty);
            let none = "the store has none yet; `cbpir build` publishes one";
            self.note_fault("a snapshot", is_empty.then(|| none.into()));
            self.note_fault("the store", listed.as_ref().err().map(Error::to_string));
            // A database whose pointers have all vanished goes on being served: a drop leaves one.
            for history in listed.into_iter().flatten() {
                let name = history.database();
                let done = tasks.get_mut(&name).map(FutureExt::now_or_never);
                let follower = match done {
                    Some(None) => continue,
                    Some(Some(Ok(follower))) => follower,
                    Some(Some(Err(_))) | None => Follower::new(self.clone(), name),
                };
                let task = tokio::spawn(follower.follow(history));
                tasks.insert(name, AbortOnDropHandle::new(task));
            }
            lock(&self.state).has_polled_store = true;
            sleep(self.settings.poll_interval.max(Duration::from_millis(10))).await;
        }
    }
}

impl Follower {
    fn new(cluster: Arc<Cluster>, name: DatabaseName) -> Self {
        lock(&cluster.state).databases.entry(name).or_default();
        Self {
            cluster,
            name,
            floor: 0,
            declined: HashMap::new(),
            stumbled: HashSet::new(),
            resting: None,
        }
    }

    fn database<T>(&self, act: impl FnOnce(&mut Database) -> T) -> T {
        let mut state = lock(&self.cluster.state);
        act(state.databases.entry(self.name).or_default())
    }

    async fn follow(mut self, history: History) -> Self {
        let (started, last) = (Instant::now(), history.last_number());
        if (self.resting).is_some_and(|(number, until)| number == last && started < until) {
            return self;
        }
        let trouble = self.search(&history).await;
        let is_damaged = trouble.is_some() && self.stumbled.is_empty();
        self.resting = is_damaged.then(|| (last, started + started.elapsed() * REST));
        let (was_read, before) = self.database(|database| {
            let was_read = std::mem::replace(&mut database.is_read, true);
            (
                was_read,
                std::mem::replace(&mut database.trouble, trouble.clone()),
            )
        });
        if let Some(cause) = trouble.as_ref().filter(|_| trouble != before) {
            tracing::error!(
                database = self.name.as_str(),
                cause,
                "an update will not load"
            );
        }
        if !was_read || trouble != before {
            self.cluster.changed.notify_one();
        }
        self
    }

    /// Goes from the newest pointer back to one that loads, and says why it passed the first over.
    async fn search(&mut self, history: &History) -> Option<String> {
        let served = self.database(|it| Some(it.in_phase(Phase::Serving)?.candidate.number));
        self.floor = served.unwrap_or(self.floor);
        let (mut trouble, mut to_retry, mut is_sealed) = (None, None, false);
        for number in history.numbers() {
            if trouble.is_some() && number <= self.floor {
                break;
            }
            if let Ok(Some(Pointer::Snapshot(published))) = history.pointer(number).await {
                match published.is_sealed {
                    true => self.withdraw_plain(),
                    // To serve nothing is better than to serve in the clear what was sealed since.
                    false if is_sealed => break,
                    false => {}
                }
                is_sealed = published.is_sealed;
            }
            let mut pass_over = |cause: &str| {
                trouble.get_or_insert(format!("snapshot {number} cannot be served: {cause}"));
            };
            let verdict = self.judge(history, number).await;
            if verdict.is_ok() {
                self.stumbled.remove(&number);
            }
            match verdict {
                Ok(Verdict::Gone) => {}
                Ok(Verdict::Locked) => pass_over(NO_SEAL_KEY),
                Ok(Verdict::Dropped) => {
                    self.close(number);
                    return trouble;
                }
                Ok(Verdict::Loadable(candidate)) => {
                    let earlier = self.still_warm(history, &candidate).await;
                    self.serve_next(earlier.unwrap_or(candidate));
                    if trouble.is_none() {
                        self.declined.clear();
                        self.stumbled.clear();
                    }
                    return trouble;
                }
                Ok(Verdict::Declined(candidate, cause)) => {
                    pass_over(&cause);
                    to_retry.get_or_insert(candidate);
                }
                Err(error) => {
                    pass_over(&error.to_string());
                    // One failed read is no reason to bring back older values.
                    let is_lasting = error.is_damage() || matches!(error, Error::Format(_));
                    if !is_lasting && self.stumbled.insert(number) {
                        return trouble;
                    }
                }
            }
        }
        // Workers try a leased block again from time to time, so a mended snapshot takes over.
        to_retry
            .into_iter()
            .for_each(|newest| self.serve_next(newest));
        trouble
    }

    async fn judge(&mut self, history: &History, number: u64) -> Result<Verdict, Error> {
        let published = match history.pointer(number).await? {
            Some(Pointer::Snapshot(published)) => published,
            Some(Pointer::Dropped) => return Ok(Verdict::Dropped),
            None => return Ok(Verdict::Gone),
        };
        let snapshot = self.read(published.snapshot).await?;
        let Some(candidate) = self.check(history, published, snapshot).await? else {
            return Ok(Verdict::Locked);
        };
        let (id, state) = (published.snapshot, lock(&self.cluster.state));
        match state.databases[&self.name].tracked(id) {
            Some(tracked) if tracked.phase != Phase::Loading => {
                self.declined.remove(&id);
            }
            Some(tracked) => {
                let cause = |block| (id, state.why_declined(&candidate.snapshot, block));
                self.declined
                    .extend(tracked.placement.declined_by_all().map(cause));
            }
            None => {}
        }
        Ok(match self.declined.get(&id) {
            Some(cause) => Verdict::Declined(candidate, cause.clone()),
            None => Verdict::Loadable(candidate),
        })
    }

    async fn read(&self, id: Hash) -> Result<Arc<Snapshot>, Error> {
        if let Some(known) = self.database(|it| Some(it.tracked(id)?.snapshot().clone())) {
            return Ok(known);
        }
        let stored = self.cluster.store.snapshot(id).await?;
        let damage = stored.damage.first().map(Error::to_string);
        self.cluster
            .note_fault(&format!("a hint of {}", self.name), damage);
        Ok(Snapshot::new(id, stored, &self.cluster.settings.schemes))
    }

    /// Gives nothing if the snapshot is sealed, and none of the coordinator's keys fits.
    async fn check(
        &self,
        history: &History,
        Published {
            number, signature, ..
        }: Published,
        snapshot: Arc<Snapshot>,
    ) -> Result<Option<Candidate>, Error> {
        let mut sealers = self
            .cluster
            .seal_keys
            .iter()
            .map(|key| key.sealer(self.name));
        let seal = snapshot.manifest().options().seal;
        let sealer = seal.and_then(|seal| sealers.find(|sealer| sealer.id() == seal));
        if seal.is_some() && sealer.is_none() {
            return Ok(None);
        }
        Ok(Some(Candidate {
            stock: Arc::new(self.cluster.shelf.stock(&snapshot).await?),
            published_at: history.time_of(number).unwrap_or_else(SystemTime::now),
            sealer: sealer.map(Arc::new),
            signature,
            snapshot,
            number,
        }))
    }

    /// A coordinator that starts while a new base loads first serves what the workers still have. A
    /// table of changes loads in a moment, which is no reason to bring back older values.
    async fn still_warm(&self, history: &History, newest: &Candidate) -> Option<Candidate> {
        let is_warm = |snapshot: &Snapshot| self.cluster.inspect(|state| state.has_warm(snapshot));
        let is_serving = self.database(|it| it.in_phase(Phase::Serving).is_some());
        // An earlier snapshot may be plain, or older than what trusting clients have seen.
        let is_keyed = newest.sealer.is_some() || newest.signature.is_some();
        if is_serving || is_keyed || is_warm(&newest.snapshot) {
            return None;
        }
        let numbers = history.numbers().into_iter();
        for number in numbers
            .filter(|&n| n < newest.number && n > self.floor)
            .take(STILL_WARM)
        {
            let published = history.pointer(number).await.ok()??.published()?;
            let snapshot = self.read(published.snapshot).await.ok()?;
            let base = |snapshot: &Snapshot| snapshot.manifest().base().reused().id;
            if base(&snapshot) != base(&newest.snapshot) && is_warm(&snapshot) {
                let earlier = self.check(history, published, snapshot).await.ok()??;
                // It must not wait for the one that is loading.
                self.database(|it| it.snapshots.retain(|one| one.phase != Phase::Loading));
                return Some(earlier);
            }
        }
        None
    }

    fn serve_next(&self, candidate: Candidate) {
        let (snapshot, number) = (candidate.snapshot.id, candidate.number);
        let now = self.cluster.clock.now();
        if self.database(|it| !it.is_busy_loading(snapshot) && it.serve_next(candidate, now)) {
            tracing::info!(database = self.name.as_str(), %snapshot, number, "found a new snapshot");
            self.cluster.changed.notify_one();
        }
    }

    fn withdraw_plain(&self) {
        let now = self.cluster.clock.now();
        if self.database(|database| database.withdraw_plain(now)) {
            tracing::info!(database = self.name.as_str(), "the database was sealed");
            self.cluster.changed.notify_one();
        }
    }

    fn close(&mut self, number: u64) {
        self.floor = number;
        let now = self.cluster.clock.now();
        if self.database(|database| database.close(now)) {
            tracing::info!(database = self.name.as_str(), "the database was dropped");
            self.cluster.changed.notify_one();
        }
    }
}

impl State {
    fn has_warm(&self, snapshot: &Snapshot) -> bool {
        let reports = || self.members.values().filter_map(Member::trusted_report);
        let mut blocks = snapshot.blocks.iter();
        blocks.all(|block| reports().any(|report| report.has_warm(block.hash)))
    }

    fn why_declined(&self, snapshot: &Snapshot, block: u32) -> String {
        let reports = self.members.values().filter_map(Member::trusted_report);
        let mut declined = reports.flat_map(|report| &report.declined);
        let first = declined.find(|one| one.block == snapshot.blocks[block as usize].hash);
        let reason = first.map_or("each has declined it", |first| &first.reason);
        format!("no worker can load block {block}: {reason}")
    }
}
