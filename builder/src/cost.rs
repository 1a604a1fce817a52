//! What one lookup in a new table costs.

use cbpir_core::{
    SchemeSpec,
    format::Table,
    plan::{Candidate, Capacity, Planner, ShapeChoice},
};
use serde::Serialize;

/// What one way to retrieve costs a new client, on a single worker and the planner's default link.
#[derive(Clone, Debug, Serialize)]
pub struct LookupCost {
    /// The name of the scheme, or of downloading.
    pub scheme: &'static str,
    /// The keys that these figures are for.
    pub keys: u64,
    /// The bytes of the query.
    pub upload_bytes: u64,
    /// The bytes of the answer.
    pub download_bytes: u64,
    /// What the client downloads once, and keeps. The index is part of it.
    pub setup_bytes: u64,
    /// From about how many lookups on a client picks this way over the first one, if it ever does.
    pub pays_after: Option<u64>,
}

/// An address book.
const USUAL_BATCH: u64 = 500;

/// The way that `auto` picks for one lookup, and after it any other scheme that was prepared.
pub fn lookup_costs(table: &Table) -> Vec<LookupCost> {
    let capacity = Capacity::unlimited(1, table.layout.blocks());
    let for_one = Planner {
        max_bytes: Planner::DEFAULT_MAX_BYTES,
        ..Planner::for_table(table, capacity, |_| false)
    };
    let for_ever = Planner {
        expected_queries: u64::MAX,
        ..for_one.clone()
    };
    let Ok(chosen) = for_one.private(&ShapeChoice::Best) else {
        return Vec::new();
    };
    let chosen_later = match chosen.strategy.plan() {
        Some(plan) => for_ever.best(plan.scheme(), &ShapeChoice::Best),
        None => for_ever.download(),
    };
    let other = |scheme: SchemeSpec| {
        table
            .preparation(scheme.name())
            .filter(|_| scheme.name() != chosen.strategy.name())?;
        let [first, later] =
            [&for_one, &for_ever].map(|planner| planner.best(scheme, &ShapeChoice::Best).ok());
        let (first, saved) = (first?, chosen_later.as_ref().ok()?.seconds - later?.seconds);
        let pays_after =
            (saved > 0.0).then(|| ((first.seconds - chosen.seconds) / saved) as u64 + 2);
        Some(LookupCost::of(&first, 1, pays_after))
    };
    let others = SchemeSpec::private().into_iter().filter_map(other);
    let for_keys = |keys| Planner {
        keys,
        ..for_one.clone()
    };
    let batch = |scheme: SchemeSpec| {
        let usual = for_keys(USUAL_BATCH)
            .best(scheme, &ShapeChoice::Best)
            .ok()?;
        let is_chosen = |&keys: &u64| {
            let chosen = for_keys(keys).private(&ShapeChoice::Best);
            chosen.is_ok_and(|it| it.strategy.name() == scheme.name())
        };
        let pays_after = (1..=USUAL_BATCH.ilog2() + 1)
            .map(|bits| 1 << bits)
            .find(is_chosen);
        Some(LookupCost::of(&usual, USUAL_BATCH, pays_after))
    };
    let batches = SchemeSpec::private_and_batch().into_iter();
    [LookupCost::of(&chosen, 1, Some(1))]
        .into_iter()
        .chain(others)
        .chain(batches.filter(SchemeSpec::is_batch).filter_map(batch))
        .collect()
}

impl LookupCost {
    fn of(candidate: &Candidate, keys: u64, pays_after: Option<u64>) -> Self {
        Self {
            scheme: candidate.strategy.name(),
            keys,
            upload_bytes: candidate.retrievals * candidate.strategy.upload_bytes(),
            download_bytes: candidate.retrievals * candidate.strategy.download_bytes(),
            setup_bytes: candidate.setup_bytes,
            pays_after,
        }
    }
}
