//! The cluster at one moment, as sessions see it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use cbpir_core::{
    Hash,
    wire::{Phase, ProblemKind, cluster::Report},
};
use cbpir_service::ApiError;
use tokio_util::sync::CancellationToken;

use super::{Member, Snapshot, snapshots::Tracked};
use crate::{link::Link, placement};

#[derive(Default)]
pub(crate) struct View {
    /// The live workers.
    pub(crate) workers: Vec<LiveWorker>,
    /// Newest first.
    pub(crate) snapshots: Vec<Placed>,
    pub(super) published: Vec<Hash>,
    /// The store and every worker have answered or failed once, so what is lacking is no mere delay.
    pub(super) is_informed: bool,
}

/// A live worker.
#[derive(Clone)]
pub(crate) struct LiveWorker {
    pub(crate) link: Arc<Link>,
    pub(crate) id: String,
    /// Cancelled when this process of the worker stops answering.
    pub(crate) lost: CancellationToken,
    pub(crate) threads: u32,
    budget_bytes: u64,
    draining: bool,
}

/// A snapshot, and where its blocks are warm.
pub(crate) struct Placed {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) number: u64,
    pub(crate) phase: Phase,
    /// The most blocks that one worker sums in a retrieval.
    pub(crate) share_blocks: u32,
    closes: Option<Instant>,
    unplaced: Option<u32>,
    /// For each block, positions in [`View::workers`].
    holders: Vec<Vec<usize>>,
}

impl LiveWorker {
    pub(super) fn new(member: &Member, report: &Report) -> Self {
        Self {
            link: member.link.clone(),
            id: report.id.clone(),
            lost: member.lost.clone(),
            threads: report.threads,
            budget_bytes: report.budget_bytes,
            draining: report.draining,
        }
    }
}

impl Placed {
    pub(super) fn new(tracked: &Tracked, holders: Vec<Vec<usize>>, workers: usize) -> Self {
        let held: Vec<_> = holders
            .iter()
            .filter(|all| !all.is_empty())
            .cloned()
            .collect();
        let mut loads = vec![0; workers];
        placement::assign(&held, workers, 0)
            .into_iter()
            .for_each(|worker| loads[worker] += 1);
        Self {
            snapshot: tracked.snapshot.clone(),
            number: tracked.number,
            phase: tracked.phase,
            share_blocks: loads.into_iter().max().unwrap_or(0),
            closes: tracked.closes,
            unplaced: tracked.placement.declined_by_all(),
            holders,
        }
    }

    /// Whether it takes new retrievals.
    pub(crate) fn is_offered(&self, now: Instant) -> bool {
        self.phase != Phase::Loading && self.closes.is_none_or(|closes| now < closes)
    }

    /// The blocks that are warm on no live worker.
    pub(crate) fn missing(&self) -> impl Iterator<Item = u32> {
        (0..)
            .zip(&self.holders)
            .filter(|(_, holders)| holders.is_empty())
            .map(|(block, _)| block)
    }

    pub(crate) fn check_complete(&self) -> Result<(), ApiError> {
        self.missing()
            .next()
            .map_or(Ok(()), |block| Err(self.unavailable(block)))
    }

    /// Tells a snapshot that is worth waiting for from one that no worker can load.
    fn not_served_yet(&self) -> ApiError {
        if let Some(block) = self.unplaced {
            let detail = format!("no worker can load block {block}; `cbpir status` says why");
            return ApiError::new(ProblemKind::BlocksUnavailable, detail);
        }
        let (missing, blocks) = (self.missing().count(), self.holders.len());
        let detail = format!(
            "the workers have loaded {} of {blocks} blocks so far",
            blocks - missing
        );
        ApiError::new(ProblemKind::Overloaded, detail)
    }

    fn unavailable(&self, block: u32) -> ApiError {
        let (missing, blocks) = (self.missing().count(), self.holders.len());
        let detail = format!("block {block} is on no live worker ({missing} of {blocks} are not)");
        ApiError::new(ProblemKind::BlocksUnavailable, detail)
    }
}

impl View {
    /// The memory that sessions may reserve on the worker that has the least.
    pub(crate) fn worker_budget(&self) -> u64 {
        self.workers
            .iter()
            .map(|worker| worker.budget_bytes)
            .min()
            .unwrap_or(u64::MAX)
    }

    /// The snapshot that new clients are sent to.
    pub(crate) fn serving(&self) -> Result<&Placed, ApiError> {
        let serving = self
            .snapshots
            .iter()
            .find(|placed| placed.phase == Phase::Serving);
        serving.ok_or_else(|| match self.snapshots.first() {
            _ if !self.is_informed => {
                let detail = "the coordinator has yet to hear from the store or a worker";
                ApiError::new(ProblemKind::Overloaded, detail)
            }
            None => {
                let detail = "the store has no snapshot yet; `cbpir build` publishes one";
                ApiError::new(ProblemKind::BlocksUnavailable, detail)
            }
            Some(_) if self.workers.is_empty() => {
                ApiError::new(ProblemKind::BlocksUnavailable, "no worker is live")
            }
            Some(placed) => placed.not_served_yet(),
        })
    }

    /// The snapshot `id`, if it takes new retrievals.
    pub(crate) fn offered(&self, id: Hash, now: Instant) -> Result<&Placed, ApiError> {
        match self.find(id) {
            Some(placed) if placed.is_offered(now) => Ok(placed),
            // Another coordinator of this store may serve it already.
            Some(placed) if placed.phase == Phase::Loading => Err(placed.not_served_yet()),
            None if !self.published.contains(&id) => {
                let detail = format!("there is no snapshot {id}");
                Err(ApiError::new(ProblemKind::UnknownSnapshot, detail))
            }
            _ => Err(gone(id)),
        }
    }

    /// Splits `blocks` among workers that have them warm. A worker that is draining, or is the
    /// one to `avoid`, gets only blocks that no other has.
    pub(crate) fn assign(
        &self,
        snapshot: Hash,
        blocks: &[u32],
        avoid: Option<&str>,
    ) -> Result<Vec<(LiveWorker, Vec<u32>)>, ApiError> {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        let placed = self.find(snapshot).ok_or_else(|| gone(snapshot))?;
        let reluctance = |&worker: &usize| {
            let worker = &self.workers[worker];
            (
                worker.lost.is_cancelled() || avoid == Some(&worker.id),
                worker.draining,
            )
        };
        let willing = |&block: &u32| {
            let holders = &placed.holders[block as usize];
            let least = holders
                .iter()
                .map(reluctance)
                .min()
                .ok_or_else(|| placed.unavailable(block))?;
            Ok(holders
                .iter()
                .copied()
                .filter(|worker| reluctance(worker) == least)
                .collect())
        };
        let holders = blocks
            .iter()
            .map(willing)
            .collect::<Result<Vec<_>, ApiError>>()?;
        // With fewer blocks than workers, only taking turns gives every replica work.
        let turn = if blocks.len() < self.workers.len() {
            TURN.fetch_add(1, Relaxed)
        } else {
            0
        };
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for (&block, worker) in
            blocks
                .iter()
                .zip(placement::assign(&holders, self.workers.len(), turn))
        {
            shares.entry(worker).or_default().push(block);
        }
        Ok(shares
            .into_iter()
            .map(|(worker, blocks)| (self.workers[worker].clone(), blocks))
            .collect())
    }

    fn find(&self, id: Hash) -> Option<&Placed> {
        self.snapshots
            .iter()
            .find(|placed| placed.snapshot.id == id)
    }
}

fn gone(id: Hash) -> ApiError {
    let detail = format!("snapshot {id} is no longer served; read /v1/info again");
    ApiError::new(ProblemKind::SnapshotGone, detail)
}
