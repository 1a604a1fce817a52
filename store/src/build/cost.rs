//! What one lookup in a new snapshot costs.

use cbpir_core::{
    SchemeSpec,
    plan::{Candidate, Capacity, HintOffer, Planner, ShapeChoice},
};
use serde::Serialize;

use super::Summary;

/// The cost of one lookup with one scheme, on a single worker and the planner's default link.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
    /// The cost of a lookup with `xpir`, and with `simplepir` if the build made a hint.
    pub fn lookup_costs(&self) -> Vec<LookupCost> {
        let mut planner = Planner::new(self.layout, Capacity::unlimited(1, self.layout.blocks()));
        planner.hint = self.hint.as_ref().map(|hint| HintOffer {
            shape: hint.shape.clone(),
            cached: true,
        });
        let [plain, hinted] = [SchemeSpec::Xpir, SchemeSpec::Simplepir]
            .map(|scheme| planner.best(scheme, &ShapeChoice::Best).ok());
        let cost = |Candidate { plan, .. }: &Candidate, hint_bytes, pays_after| LookupCost {
            scheme: plan.scheme().name(),
            upload_bytes: plan.upload_bytes(),
            download_bytes: plan.download_bytes(),
            hint_bytes,
            pays_after,
        };
        let mut costs = Vec::from_iter(plain.as_ref().map(|plain| cost(plain, 0, None)));
        if let (Some(hinted), Some(hint)) = (hinted, &self.hint) {
            let saved = plain.map_or(f64::INFINITY, |plain| plain.seconds) - hinted.seconds;
            let lookups = hint.blob.bytes as f64 / planner.bandwidth as f64 / saved;
            costs.push(cost(
                &hinted,
                hint.blob.bytes,
                (saved > 0.0).then_some(lookups as u64 + 1),
            ));
        }
        costs
    }
}
