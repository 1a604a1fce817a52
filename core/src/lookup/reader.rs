//! What a client can be asked to do, and how it starts again when the cluster has changed.

use std::sync::Arc;

use super::{
    batch::{self, Batch},
    error::Error,
    host::{Host, Party},
    link::{BUSY_PAUSE, Link},
    route::{self, Demand, Router, Routes},
    secrets::check_mode,
    snapshot::{Follower, Snapshot},
    stats::Stats,
    steps::{Answered, Asked, Retrieval, Target, Wanted},
    two_operators,
    unseal::Unsealed,
};
use crate::{
    Mode,
    format::Manifest,
    plan::{Plan, Planner},
    wire::{ProblemKind, SavedQuery},
};

/// How often a call starts again, with fresh secrets, after the cluster has changed. A batch
/// that gets further than before starts counting anew.
const RESTARTS: u32 = 3;

/// Reads one database through a [`Host`]. Any number of calls may run at once.
pub struct Reader<H> {
    link: Arc<Link<H>>,
    follower: Follower,
    router: Router,
}

/// The snapshot that a call runs on, and how often it has started again.
struct Attempt {
    snapshot: Arc<Snapshot>,
    restarts: u32,
    unsealed: Unsealed,
}

impl<H: Host> Reader<H> {
    /// Checks that the mode is as private as its name says, and learns what the cluster serves.
    pub async fn connect(link: Link<H>) -> Result<Self, Error> {
        check_mode(&link.options.mode, &link.options.shape)?;
        if let Mode::CbcpirTwoOperators { .. } = link.options.mode {
            let [main, second] = [Party::Main, Party::Second].map(|party| link.host.address(party));
            two_operators::check_addresses(main, second)?;
        }
        Ok(Self {
            follower: Follower::start(&link).await?,
            router: Router::default(),
            link: Arc::new(link),
        })
    }

    /// Its host and its options.
    pub fn link(&self) -> &Link<H> {
        &self.link
    }

    /// Looks up all `targets` in one snapshot, and returns one outcome for each, in their order. It
    /// fails as a whole only if it has sent no query.
    pub async fn look_up(
        &self,
        targets: &[Target],
    ) -> Result<Vec<Result<Retrieval, Error>>, Error> {
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        let (mut batch, mut attempt) = (Batch::new(targets.len()), self.first_attempt().await?);
        let mut furthest = 0;
        let failure = loop {
            let Err(error) = self.fetch(&mut batch, &mut attempt, targets).await else {
                break None;
            };
            if batch.answers() > furthest {
                (furthest, attempt.restarts) = (batch.answers(), 0);
            }
            if let Err(error) = self.start_again(&mut attempt, error).await {
                break Some(error);
            }
        };
        end_traffic(&self.link).await;
        match failure {
            Some(error) if !batch.has_begun() => Err(error),
            failure => batch.finish(&self.link, failure).await,
        }
    }

    /// Makes the queries for `target` without sending them.
    pub async fn prepare(&self, target: &Target) -> Result<Prepared<H>, Error> {
        if let Mode::CbcpirAmortizedLeakingIndex { .. } = self.link.options.mode {
            return Err(Error::Refused(
                "amortized queries are made a batch at a time".into(),
            ));
        }
        let targets = std::slice::from_ref(target);
        let (mut setup, mut attempt) = (Stats::no_cost(), self.first_attempt().await?);
        let demand = Demand {
            wants_queries: true,
            ..demand_of(targets)
        };
        let (routes, wanted) = loop {
            match self.locate(&mut attempt, demand, targets, &mut setup).await {
                Ok(located) => break located,
                Err(error) => self.start_again(&mut attempt, error).await?,
            }
        };
        let wanted = wanted.into_iter().enumerate().collect();
        let (_, mut asked) = batch::ask(&self.link, routes, wanted).await?.remove(0);
        asked.stats.add(&setup);
        Ok(Prepared {
            link: self.link.clone(),
            asked,
        })
    }

    /// Every key, if the operator has published the list.
    pub async fn keys(&self) -> Result<Option<Vec<String>>, Error> {
        let mut attempt = self.first_attempt().await?;
        loop {
            match self.router.keys(&self.link, &attempt.snapshot).await {
                Ok(keys) => return Ok(keys),
                Err(error) => self.start_again(&mut attempt, error).await?,
            }
        }
    }

    /// The snapshot as last heard of.
    pub async fn manifest(&self) -> Manifest {
        self.follower.last_known().await.manifest.clone()
    }

    /// The name of that snapshot.
    pub async fn snapshot(&self) -> crate::Hash {
        self.follower.last_known().await.id
    }

    /// The facts that the client plans from, for the base table.
    pub async fn planner(&self) -> Planner {
        let snapshot = self.follower.last_known().await;
        route::planner(&self.link, &snapshot, snapshot.manifest.base())
    }

    /// How it would query the base table for so many `lookups` at once, unless it is told to download.
    pub async fn plan(&self, lookups: u64) -> Result<Option<Plan>, Error> {
        let snapshot = self.follower.last_known().await;
        let demand = Demand {
            lookups,
            wants_queries: true,
            wants_slots: true,
        };
        let setup = &mut Stats::no_cost();
        let routes = self
            .router
            .routes(&self.link, snapshot, demand, setup)
            .await?;
        Ok(routes.base().plan().cloned())
    }

    /// Asks now what is served.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.follower.ask_now(&self.link).await.map(drop)
    }

    async fn first_attempt(&self) -> Result<Attempt, Error> {
        let moment = self
            .link
            .host
            .now()
            .saturating_sub(self.link.options.max_age);
        let snapshot = self.follower.known_since(&self.link, moment).await?;
        Ok(Attempt {
            snapshot,
            restarts: 0,
            unsealed: Unsealed::default(),
        })
    }

    /// Readies another attempt if the server has said that its facts are stale, or else passes the
    /// `error` on. It sees only errors of the traffic, and never one that came of decoding.
    async fn start_again(&self, attempt: &mut Attempt, error: Error) -> Result<(), Error> {
        use ProblemKind::*;
        let (pauses, is_stale) = match error.problem() {
            _ if attempt.restarts == RESTARTS => return Err(error),
            // These say nothing of the snapshot, and a batch loses its answers by leaving that.
            Some(UnknownSession) => (false, false),
            Some(BlocksUnavailable) => (true, false),
            // A lagging coordinator may catch up.
            Some(NotFound | UnknownSnapshot) => (true, true),
            Some(SnapshotGone | TooLarge | Unsupported) => (false, true),
            _ => return Err(error),
        };
        if pauses {
            self.link.host.sleep(BUSY_PAUSE).await;
        }
        if is_stale {
            attempt.snapshot = self.follower.ask_now(&self.link).await?;
        }
        attempt.restarts += 1;
        Ok(())
    }

    async fn fetch(
        &self,
        batch: &mut Batch,
        attempt: &mut Attempt,
        targets: &[Target],
    ) -> Result<(), Error> {
        let (routes, wanted) = self
            .locate(attempt, demand_of(targets), targets, &mut batch.shared)
            .await?;
        batch.fetch(&self.link, routes, wanted).await
    }

    /// Locates all `targets` before any query goes, so that no pause marks one of them.
    async fn locate(
        &self,
        attempt: &mut Attempt,
        demand: Demand,
        targets: &[Target],
        setup: &mut Stats,
    ) -> Result<(Arc<Routes>, Vec<Wanted>), Error> {
        let snapshot = attempt.snapshot.clone();
        targets
            .iter()
            .try_for_each(|target| target.check_kind(&snapshot.manifest))?;
        let routes = self
            .router
            .routes(&self.link, snapshot, demand, setup)
            .await?;
        let unsealed = &mut attempt.unsealed;
        unsealed
            .renew(&self.link, &routes.snapshot, targets, setup)
            .await?;
        let (routes, targets, keys) = (Arc::new(routes), targets.to_vec(), unsealed.keys.clone());
        let locate = move || {
            let keys = &mut keys.iter();
            let wanted = targets
                .iter()
                .map(|target| Wanted::locate(&routes, target, keys));
            let wanted = wanted.collect::<Result<_, _>>()?;
            Ok((routes, wanted))
        };
        self.link.host.compute(locate).await?
    }
}

/// An operator sees when a connection closes. If that will be soon, it must be before decoding.
async fn end_traffic<H: Host>(link: &Link<H>) {
    if !link.options.keep_alive {
        link.host.disconnect().await;
    }
}

fn demand_of(targets: &[Target]) -> Demand {
    Demand {
        lookups: targets.len() as u64,
        wants_queries: false,
        wants_slots: targets
            .iter()
            .all(|target| matches!(target, Target::Slot(_))),
    }
}

/// Queries that [`Reader::prepare`] has made. They can be sent once.
#[must_use]
pub struct Prepared<H> {
    link: Arc<Link<H>>,
    asked: Asked,
}

impl<H: Host> Prepared<H> {
    /// The scheme and the shape of the base table's queries, unless it was downloaded.
    pub fn plan(&self) -> Option<&Plan> {
        self.asked.routes.base().plan()
    }

    /// All that the main operator will see of the retrieval from the base table, if there is one.
    pub fn saved_query(&self) -> Option<SavedQuery> {
        self.asked.saved_query()
    }

    /// Sends the queries and fetches the whole answer. It fails if a table is no longer served.
    pub async fn send(self) -> Result<Answered, Error> {
        self.asked.routes.snapshot.check_expiry(&self.link)?;
        let answered = self.asked.send(&self.link, None).await;
        end_traffic(&self.link).await;
        answered
    }
}
