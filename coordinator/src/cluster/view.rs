//! The cluster at one moment, as sessions see it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use cbpir_core::{
    Hash,
    format::{Preparation, Table},
    wire::{
        Open, Phase, ProblemKind,
        cluster::{NumberedBlock, Report},
    },
};
use cbpir_service::ApiError;
use tokio_util::sync::CancellationToken;

use super::{Member, Snapshot, updates::Tracked};
use crate::{link::Link, placement};

#[derive(Default)]
pub(crate) struct View {
    /// The live workers.
    pub(crate) workers: Vec<LiveWorker>,
    /// Newest first.
    pub(crate) snapshots: Vec<Placed>,
    pub(super) holders: Holders,
    /// The ids of tables that are served no more.
    pub(super) retired: Vec<Hash>,
    /// The store and every worker have answered or failed once, so what is lacking is no mere delay.
    pub(super) is_informed: bool,
}

/// For each block that is warm anywhere, its workers as positions in [`View::workers`].
#[derive(Default)]
pub(super) struct Holders(HashMap<Hash, Vec<usize>>);

impl Holders {
    pub(super) fn of<'a>(reports: impl Iterator<Item = &'a Report>) -> Self {
        let mut holders = HashMap::<_, Vec<_>>::new();
        for (worker, report) in reports.enumerate() {
            report
                .warm
                .iter()
                .for_each(|&block| holders.entry(block).or_default().push(worker));
        }
        Self(holders)
    }

    pub(super) fn of_block(&self, block: Hash) -> &[usize] {
        self.0.get(&block).map_or(&[], Vec::as_slice)
    }
}

/// What a retrieval reads, in a snapshot that takes new ones.
pub(crate) struct Offered<'a> {
    pub(crate) placed: &'a Placed,
    pub(crate) table: &'a Table,
    pub(crate) preparation: Option<&'a Preparation>,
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
    /// The blocks that are warm on no live worker.
    pub(crate) missing: Vec<u32>,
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
    pub(super) fn new(tracked: &Tracked, holders: &Holders, workers: usize) -> Self {
        let busiest = |table: &Table| {
            let held = table
                .blocks
                .iter()
                .map(|&block| holders.of_block(block).to_vec());
            let held: Vec<_> = held.filter(|all| !all.is_empty()).collect();
            let mut loads = vec![0; workers];
            placement::assign(&held, workers, 0)
                .into_iter()
                .for_each(|worker| loads[worker] += 1);
            loads.into_iter().max()
        };
        let blocks = (0..).zip(&tracked.snapshot.blocks);
        let missing = blocks.filter(|(_, block)| holders.of_block(block.hash).is_empty());
        Self {
            snapshot: tracked.snapshot.clone(),
            number: tracked.number,
            phase: tracked.phase,
            share_blocks: tracked
                .snapshot
                .tables()
                .iter()
                .filter_map(busiest)
                .max()
                .unwrap_or(0),
            closes: tracked.closes,
            unplaced: tracked.placement.declined_by_all(),
            missing: missing.map(|(number, _)| number).collect(),
        }
    }

    /// Whether it takes new retrievals.
    pub(crate) fn is_offered(&self, now: Instant) -> bool {
        self.phase != Phase::Loading && self.closes.is_none_or(|closes| now < closes)
    }

    pub(crate) fn check_complete(&self) -> Result<(), ApiError> {
        check_none_missing(&self.missing)
    }

    /// Tells a snapshot that is worth waiting for from one that no worker can load.
    fn not_served_yet(&self) -> ApiError {
        if let Some(block) = self.unplaced {
            let detail = format!("no worker can load block {block}; `cbpir status` says why");
            return ApiError::new(ProblemKind::BlocksUnavailable, detail);
        }
        let (missing, blocks) = (self.missing.len(), self.snapshot.blocks.len());
        let detail = format!(
            "the workers have loaded {} of {blocks} blocks so far",
            blocks - missing
        );
        ApiError::new(ProblemKind::Overloaded, detail)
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

    /// What `open` names, in the newest snapshot that has it and takes new retrievals.
    pub(crate) fn offered(&self, open: &Open, now: Instant) -> Result<Offered<'_>, ApiError> {
        let having = self.snapshots.iter().filter_map(|placed| {
            let (table, preparation) = placed.snapshot.find(open)?;
            Some(Offered {
                placed,
                table,
                preparation,
            })
        });
        let id = open.table;
        match having.min_by_key(|found| !found.placed.is_offered(now)) {
            Some(found) if found.placed.is_offered(now) => Ok(found),
            // Another coordinator of this store may serve it already.
            Some(found) if found.placed.phase == Phase::Loading => {
                Err(found.placed.not_served_yet())
            }
            None if !self.retired.contains(&id) => {
                let detail = format!("no snapshot here has the table {id}, as the query needs it");
                Err(ApiError::new(ProblemKind::UnknownSnapshot, detail))
            }
            _ => {
                let detail = format!("table {id} is no longer served; read /v1/info again");
                Err(ApiError::new(ProblemKind::SnapshotGone, detail))
            }
        }
    }

    /// Splits `blocks` among workers that have them warm. A worker that is draining, or is the
    /// one to `avoid`, gets only blocks that no other has. Those numbered from `first_prepared` on
    /// take another time to sum than the table's own, so each kind is spread evenly by itself.
    pub(crate) fn assign(
        &self,
        blocks: &[NumberedBlock],
        first_prepared: u32,
        avoid: Option<&str>,
    ) -> Result<Vec<(LiveWorker, Vec<NumberedBlock>)>, ApiError> {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        let missing = blocks
            .iter()
            .filter(|block| self.holders.of_block(block.hash).is_empty());
        check_none_missing(&missing.map(|block| block.number).collect::<Vec<_>>())?;
        let reluctance = |&worker: &usize| {
            let worker = &self.workers[worker];
            (
                worker.lost.is_cancelled() || avoid == Some(&worker.id),
                worker.draining,
            )
        };
        let willing = |block: &NumberedBlock| {
            let holders = self.holders.of_block(block.hash);
            let least = holders.iter().map(reluctance).min();
            holders
                .iter()
                .copied()
                .filter(|worker| Some(reluctance(worker)) == least)
                .collect()
        };
        // With fewer blocks than workers, only taking turns gives every replica work.
        let turn = if blocks.len() < self.workers.len() {
            TURN.fetch_add(1, Relaxed)
        } else {
            0
        };
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for kind in
            blocks.chunk_by(|a, b| (a.number < first_prepared) == (b.number < first_prepared))
        {
            let holders: Vec<_> = kind.iter().map(willing).collect();
            for (&block, worker) in
                kind.iter()
                    .zip(placement::assign(&holders, self.workers.len(), turn))
            {
                shares.entry(worker).or_default().push(block);
            }
        }
        Ok(shares
            .into_iter()
            .map(|(worker, blocks)| (self.workers[worker].clone(), blocks))
            .collect())
    }
}

fn check_none_missing(missing: &[u32]) -> Result<(), ApiError> {
    let Some(first) = missing.first() else {
        return Ok(());
    };
    let detail = format!(
        "block {first} is on no live worker ({} blocks in all)",
        missing.len()
    );
    Err(ApiError::new(ProblemKind::BlocksUnavailable, detail))
}
