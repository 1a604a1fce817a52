//! What is checked, in which order.

use cbpir_core::{
    DatabaseName, SchemeSpec,
    format::Table,
    plan::{Plan, Planner, ShapeChoice},
};

use crate::{
    Coordinator,
    cluster::{Placed, View},
};

/// One scheme may take ten times as long as another. So the cheapest has half of the time to itself,
/// and a fault that spoils every sum is found soon.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// The scheme that takes the cluster least time, on each table.
    Cheapest,
    /// The other private schemes, once a client has used them. Until then a probe would have workers
    /// keep transforms, or the coordinator read a hint, for nobody.
    Others,
}

impl Lane {
    pub(super) const COUNT: f64 = 2.0;
}

/// One probe to make.
#[derive(Clone)]
pub(super) struct Turn {
    pub(super) database: DatabaseName,
    /// The table's place from the base, which stays the same from one update to the next.
    pub(super) depth: usize,
    pub(super) scheme: SchemeSpec,
    /// Which of each block's replicas sums it, counted from the one that clients' queries go to.
    pub(super) replica: usize,
}

impl Coordinator {
    /// One round of a `lane`: every table of every database, on every replica.
    pub(super) fn rota(&self, lane: Lane) -> Vec<Turn> {
        let (view, mut turns) = (self.cluster.view(), Vec::new());
        for (database, placed) in view.each_serving() {
            let replicas = placed.replicas.iter().max().map_or(1, |&most| most.max(1));
            for (depth, table) in placed.candidate.snapshot.tables().iter().rev().enumerate() {
                let plan = |scheme| self.plan_for(&view, placed, table, scheme);
                let mut plans: Vec<_> = SchemeSpec::private_and_batch()
                    .into_iter()
                    .filter_map(plan)
                    .collect();
                // A large download takes the coordinator longer to read than any scan takes.
                let is_streamed = |plan: &Plan| {
                    let prepared = table.preparation(plan.scheme().name());
                    prepared
                        .is_some_and(|it| placed.candidate.stock.held(it.download.hash).is_none())
                };
                let cost = |plan: &Plan| (is_streamed(plan), plan.work_seconds());
                plans.sort_by(|a, b| {
                    cost(a)
                        .partial_cmp(&cost(b))
                        .unwrap_or(std::cmp::Ordering::Equal)
                });
                for (rank, scheme) in plans.iter().map(Plan::scheme).enumerate() {
                    let is_due = match lane {
                        Lane::Cheapest => rank == 0,
                        Lane::Others => rank > 0 && self.traffic.has_seen(database, scheme.name()),
                    };
                    turns.extend(
                        (0..replicas as usize)
                            .filter(|_| is_due)
                            .map(|replica| Turn {
                                database,
                                depth,
                                scheme,
                                replica,
                            }),
                    );
                }
            }
        }
        // The replicas that clients are sent to come first, in all tables.
        turns.sort_by_key(|turn| turn.replica);
        turns
    }

    /// The plan that a client would choose for `scheme`, if the cluster offers that for `table`.
    pub(super) fn plan_for(
        &self,
        view: &View,
        placed: &Placed,
        table: &Table,
        scheme: SchemeSpec,
    ) -> Option<Plan> {
        /// A batch this large runs the kernels that clients' batches run.
        const KEYS_OF_A_BATCH: u64 = 1500;
        let mut planner = Planner::for_table(table, self.capacity(view, placed), |_| true);
        if scheme.is_batch() {
            planner.keys = KEYS_OF_A_BATCH;
        }
        let chosen = planner.best(scheme, &ShapeChoice::Best).ok()?;
        chosen.strategy.plan().cloned()
    }
}
