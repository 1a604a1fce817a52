//! CB-cPIR's amortised mode: Q₁ goes once, and its decoded answer serves a whole batch.

use std::{sync::Arc, time::Instant};

use cbpir_core::{
    SecretRng,
    cbcpir::{Mask, Params, Variant},
    plan::PlanError,
    wire::QueryPart,
};

use crate::{
    Error, Prepared, Stats, Target,
    batch::{self, Outcomes},
    exchange::exchange,
    secrets::Secrets,
    snapshot::{Place, Snapshot},
    task::off_runtime,
};

/// The cost of the mask is counted with the first retrieval that succeeds.
pub(crate) async fn run(
    snapshot: Arc<Snapshot>,
    params: Params,
    variant: Variant,
    targets: &[Target],
) -> Result<Outcomes, Error> {
    let start = Instant::now();
    let mut places = Vec::with_capacity(targets.len());
    for target in targets {
        places.push(snapshot.relocate(target).await?);
    }
    let (plan, operators) = (snapshot.plan().await?, &snapshot.operators);
    let round = *plan.last_round();
    let mut shared = Stats::after_setup(&snapshot, plan, start);

    let start = Instant::now();
    let draw = move || Mask::new(params, variant, round.columns, &mut SecretRng::from_os());
    let (mask, query, secret) = off_runtime(draw).await?.map_err(PlanError::from)?;
    let (mask, query) = (Arc::new(mask), [QueryPart::from(query)]);
    shared.query_seconds = shared.spend(start);

    let start = Instant::now();
    let answer = exchange(
        &operators.main,
        &snapshot,
        plan,
        &query,
        &operators.options.progress,
    )
    .await?;
    (shared.upload_bytes, shared.download_bytes) = (query[0].bytes(), answer.len() as u64);
    shared.server_seconds = shared.spend(start);

    let start = Instant::now();
    let decoded = off_runtime(move || secret.decode(&answer)).await?;
    let mask_answer = Arc::new(decoded.map_err(Error::wrong_answer)?);
    shared.decode_seconds = shared.spend(start);

    let fetch = |place: Place| {
        let (snapshot, mask, mask_answer) = (snapshot.clone(), mask.clone(), mask_answer.clone());
        let plan = plan.clone();
        let prepare = move || {
            let start = Instant::now();
            let mut stats = Stats::after_setup(&snapshot, &plan, start);
            let (query, secret) = mask.query(round.digit(place.slot()), &mut SecretRng::from_os());
            stats.query_seconds = stats.spend(start);
            let (queries, secrets) = (vec![query.into()], Secrets::Amortized(secret, mask_answer));
            Prepared {
                snapshot,
                plan,
                place,
                queries,
                mask_query: None,
                hint_seed: None,
                secrets,
                stats,
            }
        };
        async { off_runtime(prepare).await?.send().await }
    };
    let mut outcomes = batch::run(&operators.options, places, fetch).await;
    if let Some(Err(stale)) = outcomes
        .iter()
        .find(|one| one.as_ref().is_err_and(Error::is_stale))
    {
        return Err(stale.clone());
    }
    if let Some(first) = outcomes.iter_mut().flatten().next() {
        first.stats.add(&shared);
    }
    Ok(outcomes)
}
