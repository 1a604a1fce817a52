//! Chooses how to get slots from each table of a snapshot, and downloads what that needs.
//!
//! Nothing here knows what is wanted: only how many lookups there are.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::lock::Mutex;

use super::{
    downloads::Downloads,
    error::Error,
    exchange::{Terms, exchange},
    host::{Host, Party},
    link::Link,
    secrets::{Asker, SharedHalf},
    snapshot::Snapshot,
    stats::Stats,
};
use crate::{
    Layout, Mode, SchemeSpec,
    format::{Fences, Preparation, Role, Table},
    plan::{Plan, PlanError, Planner, ShapeChoice, Strategy},
    schemes::{Seed, Setup, packed::BatchQuerier},
    wire::Open,
};

/// The way to one table's slots.
#[allow(clippy::large_enum_variant, reason = "there is one for each table")]
pub(super) enum Route {
    /// The client has all its blocks.
    Local { layout: Layout, blocks: Vec<Bytes> },
    /// The client sends queries.
    Remote {
        terms: Terms,
        asker: Asker,
        seed: Option<Seed>,
    },
}

/// All that lookups in one snapshot need before they can make their queries.
pub(super) struct Routes {
    pub(super) snapshot: Arc<Snapshot>,
    /// The indexes of the tables that have one.
    pub(super) fences: Vec<Fences>,
    /// One for each table.
    pub(super) tables: Vec<Route>,
}

/// What the caller is about to do, as far as that is public.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Demand {
    pub(super) lookups: u64,
    /// The caller wants the queries themselves, so `auto` must not download the table.
    pub(super) wants_queries: bool,
    /// Only whole slots are wanted, which need no index.
    pub(super) wants_slots: bool,
}

/// What a client keeps between lookups, so as not to download or plan again.
#[derive(Default)]
pub(super) struct Router(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    downloads: Downloads,
    choice: Option<Choice>,
}

/// A strategy for each table, with the facts that they were chosen from.
struct Choice {
    snapshot: Arc<Snapshot>,
    demand: Demand,
    strategies: Vec<Strategy>,
}

impl Router {
    /// Readies a route to every table, and adds what that cost to `setup`.
    pub(super) async fn routes<H: Host>(
        &self,
        link: &Link<H>,
        snapshot: Arc<Snapshot>,
        demand: Demand,
        setup: &mut Stats,
    ) -> Result<Routes, Error> {
        let start = link.host.now();
        let mut kept = self.0.lock().await;
        let strategies = kept.strategies(link, &snapshot, demand).await?;
        let fences = match demand.wants_slots {
            true => Vec::new(),
            false => kept.downloads.fences(link, &snapshot).await?,
        };
        let mut tables = Vec::new();
        for (table, strategy) in snapshot.manifest.tables().iter().zip(strategies) {
            let builder = RouteBuilder {
                link,
                snapshot: &snapshot,
                table,
            };
            tables.push(match strategy {
                Strategy::Download => builder.local(&mut kept.downloads).await?,
                Strategy::Query(plan) => builder.remote(plan, &mut kept.downloads, setup).await?,
            });
        }
        setup.setup_bytes += kept.downloads.take_fetched_bytes();
        setup.setup_seconds += setup.spend(link.seconds_since(start));
        Ok(Routes {
            snapshot,
            fences,
            tables,
        })
    }

    pub(super) async fn keys<H: Host>(
        &self,
        link: &Link<H>,
        snapshot: &Snapshot,
    ) -> Result<Option<Vec<String>>, Error> {
        self.0.lock().await.downloads.keys(link, snapshot).await
    }
}

impl Kept {
    async fn strategies<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Arc<Snapshot>,
        demand: Demand,
    ) -> Result<Vec<Strategy>, Error> {
        if let Some(choice) = &self.choice
            && Arc::ptr_eq(&choice.snapshot, snapshot)
            && choice.demand == demand
        {
            return Ok(choice.strategies.clone());
        }
        self.downloads.keep_only(snapshot);
        let mut strategies = Vec::new();
        for (role, table) in snapshot.manifest.with_roles() {
            let mut planner = planner(link, snapshot, table);
            planner.keys = demand.lookups;
            let (mode, shape) = (link.options.mode.clone(), link.options.shape.clone());
            let choose = move || match role {
                Role::Base => choose(&planner, &mode, &shape, demand.wants_queries),
                Role::Changes => choose_for_changes(planner, &mode),
            };
            strategies.push(link.host.compute(choose).await??);
        }
        self.choice = Some(Choice {
            snapshot: snapshot.clone(),
            demand,
            strategies: strategies.clone(),
        });
        Ok(strategies)
    }
}

/// The facts that this client plans from, for one `table`.
pub(super) fn planner<H: Host>(link: &Link<H>, snapshot: &Snapshot, table: &Table) -> Planner {
    let cached = |blob: &_| link.host.has_blob(snapshot.store, blob);
    Planner {
        expected_queries: link.options.expected_queries,
        bandwidth: link.options.bandwidth,
        max_bytes: link.options.max_bytes,
        ..Planner::for_table(table, snapshot.capacity.clone(), cached)
    }
}

/// A table of changes has sizes of its own, and often nothing prepared. Where it cannot take the
/// user's scheme, it is read in whichever private way is cheapest.
fn choose_for_changes(mut planner: Planner, mode: &Mode) -> Result<Strategy, PlanError> {
    // No builder prepares it for batches, and only the base is asked so.
    planner
        .capacity
        .schemes
        .retain(|name| name != Mode::Batch.name());
    // An operator always hands such a table out, so that every client has a way to it.
    planner.capacity.schemes.push(Mode::Download.name().into());
    let best = |mode| choose(&planner, mode, &ShapeChoice::Best, false);
    best(mode).or_else(|_| best(&Mode::Auto))
}

fn choose(
    planner: &Planner,
    mode: &Mode,
    shape: &ShapeChoice,
    wants_queries: bool,
) -> Result<Strategy, PlanError> {
    let candidate = match (mode, mode.spec()) {
        (_, Some(scheme)) => planner.best(scheme, shape),
        (Mode::Download, None) => planner.download(),
        (_, None) if wants_queries => planner.private_query(shape),
        (_, None) => planner.private(shape),
    };
    Ok(candidate?.strategy)
}

struct RouteBuilder<'a, H> {
    link: &'a Link<H>,
    snapshot: &'a Snapshot,
    table: &'a Table,
}

impl<H: Host> RouteBuilder<'_, H> {
    /// Gets every block, wanted or not: a request for one alone would name it.
    async fn local(&self, downloads: &mut Downloads) -> Result<Route, Error> {
        let blobs = self.table.block_blobs();
        let blocks = downloads.get_all(self.link, self.snapshot, &blobs).await?;
        Ok(Route::Local {
            layout: self.table.layout,
            blocks,
        })
    }

    async fn remote(
        &self,
        plan: Plan,
        downloads: &mut Downloads,
        cost: &mut Stats,
    ) -> Result<Route, Error> {
        let spec = plan.scheme();
        let mode = match &self.link.options.mode {
            chosen if chosen.spec() == Some(spec) => chosen,
            _ => &Mode::Auto,
        };
        let prepared = self.preparation(&plan)?;
        let terms = Terms {
            open: Open {
                table: self.table.id,
                scheme: spec,
                shape: plan.shape().clone(),
                preparation: prepared.map(|prepared| prepared.download.hash),
            },
            in_one_request: plan.fits_one_request(&self.snapshot.capacity),
            plan,
        };
        let setup = match prepared {
            Some(&Preparation { seed, download, .. }) => {
                let download = downloads.get(self.link, self.snapshot, download).await?;
                Some(Setup { seed, download })
            }
            None => None,
        };
        let asker = match (mode, spec) {
            (_, SchemeSpec::Batch(batch)) => {
                Asker::Together(BatchQuerier::new(batch, setup).map_err(PlanError::from)?)
            }
            (&Mode::CbcpirTwoOperators { params, .. }, _) => Asker::TwoOperators(params),
            (&Mode::CbcpirAmortizedLeakingIndex { params, variant }, _) => {
                let columns = terms.plan.last_round().columns;
                let draw = move || SharedHalf::draw(params, variant, columns);
                let (half, query) = self.link.host.compute(draw).await??;
                cost.upload_bytes += query.bytes();
                let answer = exchange(self.link, Party::Main, &terms, &[query]).await?;
                cost.download_bytes += answer.len() as u64;
                self.link
                    .host
                    .compute(move || half.answered(&answer))
                    .await??
            }
            _ => {
                let scheme = mode.scheme().unwrap_or_else(|| spec.scheme());
                Asker::Whole(scheme.querier(setup).map_err(PlanError::from)?)
            }
        };
        let seed = prepared.map(|prepared| prepared.seed);
        Ok(Route::Remote { terms, asker, seed })
    }

    /// The preparation that `plan` was made for, if its scheme needs one.
    fn preparation(&self, plan: &Plan) -> Result<Option<&Preparation>, Error> {
        let Some(preparer) = plan.scheme().scheme().preparer() else {
            return Ok(None);
        };
        match self.table.preparation(plan.scheme().name()) {
            Some(prepared)
                if prepared.download.bytes == preparer.download_bytes(plan.last_round()) =>
            {
                Ok(Some(prepared))
            }
            _ => Err(Error::protocol(format!(
                "the size of the {} does not fit its shape",
                preparer.noun()
            ))),
        }
    }
}

impl Route {
    pub(super) fn plan(&self) -> Option<&Plan> {
        match self {
            Self::Local { .. } => None,
            Self::Remote { terms, .. } => Some(&terms.plan),
        }
    }
}

impl Routes {
    /// The plans of the tables that are queried.
    pub(super) fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.tables.iter().filter_map(Route::plan)
    }

    /// What asks the base for many slots in one query, if it is read so.
    pub(super) fn together(&self) -> Option<(&BatchQuerier, &Plan)> {
        match self.base() {
            Route::Remote {
                asker: Asker::Together(querier),
                terms,
                ..
            } => Some((querier, &terms.plan)),
            _ => None,
        }
    }

    /// The route to the base table.
    pub(super) fn base(&self) -> &Route {
        &self.tables[self.tables.len() - 1]
    }
}
