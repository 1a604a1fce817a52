//! What one lookup in a new snapshot costs.

use cbpir_core::{
    HintPlan,
    plan::{Capacity, HintOffer, Plan, Planner, ShapeChoice},
};
use serde::Serialize;

use super::Summary;

/// The cost of one lookup with one scheme, on a single worker and the planner's default link.
#[derive(Clone, Debug, Serialize)]
pub struct LookupCost {
    /// The name of the scheme.
    pub scheme: &'static str,
    /// The bytes of the query.
    pub upload_bytes: u64,
    /// The bytes of the answer.
    pub download_bytes: u64,
    /// The bytes of the hint, which a client downloads once.
    pub hint_bytes: u64,
    /// The lookups by one client that repay that download in time saved, if any number does.
    pub pays_after: Option<u64>,
}

impl Summary {
    /// The cost of a private lookup without a hint, and then with the hint if the build made one.
    pub fn lookup_costs(&self) -> Vec<LookupCost> {
        let mut planner = Planner::new(self.layout, Capacity::unlimited(1, self.layout.blocks()));
        let plain = planner.private(&ShapeChoice::Best).ok();
        let hinted = self.hint.as_ref().and_then(|hint| {
            planner.hint = Some(HintOffer::new(hint.shape.clone(), true));
            let scheme = HintPlan::new(&self.layout).ok()?.scheme();
            let hinted = planner.best(scheme, &ShapeChoice::Best).ok()?;
            let saved =
                plain.as_ref().map_or(f64::INFINITY, |plain| plain.seconds) - hinted.seconds;
            let lookups = hint.blob.bytes as f64 / planner.bandwidth as f64 / saved;
            Some(LookupCost {
                hint_bytes: hint.blob.bytes,
                pays_after: (saved > 0.0).then(|| lookups as u64 + 1),
                ..LookupCost::of(&hinted.plan)
            })
        });
        let plain = plain.map(|plain| LookupCost::of(&plain.plan));
        plain.into_iter().chain(hinted).collect()
    }
}

impl LookupCost {
    fn of(plan: &Plan) -> Self {
        Self {
            scheme: plan.scheme().name(),
            upload_bytes: plan.upload_bytes(),
            download_bytes: plan.download_bytes(),
            hint_bytes: 0,
            pays_after: None,
        }
    }
}
