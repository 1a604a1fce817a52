//! Finds out whose sums are wrong.
//!
//! A sum over some blocks depends on the query and those blocks alone, so replicas must give the same
//! bytes. Where they differ, the coordinator computes the sum itself from the store, and that decides.

use std::collections::BTreeMap;

use cbpir_service::{ApiError, compute};
use futures_util::future::join_all;

use super::probe::Probe;
use crate::{
    cluster::{LiveWorker, OnTrial, View},
    link::unusable,
};

/// So many blocks are summed in one share, and read from the store if replicas differ on them.
const GROUP: usize = 4;

/// Blocks that the same trusted workers hold.
struct Group {
    blocks: Vec<u32>,
    holders: Vec<LiveWorker>,
}

/// How a distrusted worker did on one table.
pub(super) enum Trial {
    Passed,
    HoldsNothing,
    Failed(String),
}

/// Distrusts the workers that give a wrong sum for the probe's query. Returns whether it found any.
pub(super) async fn distrust_culprits(probe: &Probe<'_>) -> Result<bool, ApiError> {
    let cluster = &probe.coordinator.cluster;
    let groups = groups(probe, &cluster.view(), |_| true);
    // Replicas that agree are most likely right, so the store is read for those only at the end.
    for believes_agreement in [true, false] {
        for Group { blocks, holders } in &groups {
            let sums = join_all(
                holders
                    .iter()
                    .map(|worker| probe.scatter.sum_on(worker, blocks)),
            )
            .await;
            let sums: Vec<_> = holders
                .iter()
                .zip(sums)
                .filter_map(|(it, sum)| Some((it, sum.ok()?)))
                .collect();
            let agree = sums.len() > 1 && sums.iter().all(|(_, sum)| *sum == sums[0].1);
            if sums.is_empty() || agree == believes_agreement {
                continue;
            }
            // A block that is damaged in the store decides nothing, and another may.
            let Ok(right) = sum_from_store(probe, blocks).await else {
                continue;
            };
            let wrong: Vec<_> = sums.iter().filter(|(_, sum)| *sum != right).collect();
            for (worker, _) in &wrong {
                cluster.distrust(worker, cause(probe, blocks));
            }
            if !wrong.is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Checks the sums of all the probe's blocks that `suspect` holds.
pub(super) async fn try_worker(probe: &Probe<'_>, suspect: &OnTrial) -> Result<Trial, ApiError> {
    let is_held = |number: u32| suspect.warm.contains(&probe.blobs[number as usize].hash);
    let mut trial = Trial::HoldsNothing;
    for Group { blocks, holders } in groups(probe, &probe.coordinator.cluster.view(), is_held) {
        let sum = probe.scatter.sum_on(&suspect.worker, &blocks).await?;
        let is_confirmed = match holders.first() {
            Some(trusted) => {
                (probe.scatter.sum_on(trusted, &blocks).await).is_ok_and(|theirs| theirs == sum)
            }
            None => false,
        };
        if !is_confirmed && sum != sum_from_store(probe, &blocks).await? {
            return Ok(Trial::Failed(cause(probe, &blocks)));
        }
        trial = Trial::Passed;
    }
    Ok(trial)
}

fn groups(probe: &Probe<'_>, view: &View, is_wanted: impl Fn(u32) -> bool) -> Vec<Group> {
    let mut by_holders = BTreeMap::<Vec<&str>, Vec<u32>>::new();
    for (number, blob) in (0..)
        .zip(&probe.blobs)
        .filter(|&(number, _)| is_wanted(number))
    {
        let ids = view.holders_of(blob.hash).map(|worker| &*worker.id);
        by_holders.entry(ids.collect()).or_default().push(number);
    }
    let group = |blocks: &[u32]| Group {
        blocks: blocks.to_vec(),
        holders: view
            .holders_of(probe.blobs[blocks[0] as usize].hash)
            .cloned()
            .collect(),
    };
    // Each set of workers gets its first turn before any gets a second.
    let turns = by_holders
        .values()
        .flat_map(|blocks| blocks.chunks(GROUP).enumerate());
    let mut turns: Vec<_> = turns.collect();
    turns.sort_by_key(|&(turn, _)| turn);
    turns.into_iter().map(|(_, blocks)| group(blocks)).collect()
}

async fn sum_from_store(probe: &Probe<'_>, blocks: &[u32]) -> Result<Vec<u8>, ApiError> {
    let plan = &probe.session.terms.plan;
    let mut total = vec![0; plan.last_round().rows as usize * plan.sizes().sum_row];
    for &number in blocks {
        let (plan, queries) = (plan.clone(), probe.queries.clone());
        let block = probe.read_block(number).await?;
        let add = move || {
            let sum = plan.sum_of_blocks(&queries, &[(number, &block)])?;
            plan.scanner().merge(&mut total, &sum).map(|()| total)
        };
        total = compute(add).await?.map_err(unusable)?;
    }
    Ok(total)
}

fn cause(probe: &Probe<'_>, blocks: &[u32]) -> String {
    let (scheme, database) = (probe.turn.scheme.name(), probe.turn.database);
    format!("its {scheme} sum over blocks {blocks:?} of {database} is not what the store gives")
}
