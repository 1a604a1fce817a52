//! One database at one moment, as sessions see it.

use std::time::Instant;

use cbpir_core::{
    Hash,
    format::{Preparation, Table},
    wire::{Open, Phase, ProblemKind},
};
use cbpir_service::ApiError;

use super::{Candidate, Database, database::Tracked, spread::Workers, view::check_none_missing};
use crate::placement;

pub(crate) struct Served {
    /// Newest first.
    pub(crate) snapshots: Vec<Placed>,
    /// Why it does not serve all that was published last, if that is so.
    pub(crate) trouble: Option<String>,
    pub(super) is_read: bool,
    /// The ids of tables that are served no more.
    retired: Vec<Hash>,
}

/// A snapshot, and where its blocks are warm.
pub(crate) struct Placed {
    pub(crate) candidate: Candidate,
    pub(crate) phase: Phase,
    /// The most blocks that one worker sums in a retrieval.
    pub(crate) share_blocks: u32,
    /// It is plain and the database is now sealed, so nothing of it may be downloaded.
    pub(crate) is_withdrawn: bool,
    closes: Option<Instant>,
    unplaced: Option<u32>,
    /// The blocks that are warm on no live worker.
    pub(crate) missing: Vec<u32>,
    /// For each block, the number of live workers that have it.
    pub(crate) replicas: Vec<u32>,
}

/// What a retrieval reads, in a snapshot that takes new ones.
#[derive(Clone, Copy)]
pub(crate) struct Offered<'a> {
    pub(crate) placed: &'a Placed,
    pub(crate) table: &'a Table,
    pub(crate) preparation: Option<&'a Preparation>,
}

impl Served {
    pub(super) fn new(database: &Database, workers: Workers<'_>) -> Self {
        let placed = |tracked| Placed::new(tracked, workers);
        Self {
            snapshots: database.snapshots.iter().map(placed).collect(),
            trouble: database.trouble.clone(),
            is_read: database.is_read,
            retired: database.retired.iter().copied().collect(),
        }
    }

    pub(crate) fn in_phase(&self, phase: Phase) -> Option<&Placed> {
        self.snapshots.iter().find(|placed| placed.phase == phase)
    }

    /// The snapshot that is served, or else the one that is to be.
    pub(crate) fn current(&self) -> Option<&Placed> {
        self.in_phase(Phase::Serving)
            .or(self.in_phase(Phase::Loading))
    }

    pub(crate) fn is_dropped(&self) -> bool {
        self.is_read && self.current().is_none() && self.trouble.is_none()
    }

    /// Whether waiting would not make it ready: it is so already, or it cannot be.
    pub(super) fn is_settled(&self) -> bool {
        let is_at_rest = |it: &Placed| it.phase == Phase::Serving || it.unplaced.is_some();
        self.is_read && self.current().is_none_or(is_at_rest)
    }

    /// What `open` names, in the newest snapshot that has it and takes new retrievals.
    pub(crate) fn offered(&self, open: &Open, now: Instant) -> Result<Offered<'_>, ApiError> {
        let having = self.snapshots.iter().filter_map(|placed| {
            let (table, preparation) = placed.candidate.snapshot.find(open)?;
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
            None if !self.retired.contains(&id) => Err(unknown_table(id)),
            _ => {
                let detail = format!("table {id} is no longer served; read /v1/info again");
                Err(ApiError::new(ProblemKind::SnapshotGone, detail))
            }
        }
    }
}

pub(super) fn unknown_table(id: Hash) -> ApiError {
    let detail = format!("no snapshot here has the table {id}, as the query needs it");
    ApiError::new(ProblemKind::UnknownSnapshot, detail)
}

impl Placed {
    fn new(tracked: &Tracked, Workers { holders, live, .. }: Workers<'_>) -> Self {
        let busiest = |table: &Table| {
            let held = table
                .blocks
                .iter()
                .map(|&block| holders.of_block(block).to_vec());
            let held: Vec<_> = held.filter(|all| !all.is_empty()).collect();
            let mut loads = vec![0; live.len()];
            placement::assign(&held, live.len(), 0)
                .into_iter()
                .for_each(|worker| loads[worker] += 1);
            loads.into_iter().max()
        };
        let snapshot = tracked.snapshot();
        let blocks = snapshot.blocks.iter();
        let replicas: Vec<_> = blocks
            .map(|block| holders.of_block(block.hash).len() as u32)
            .collect();
        let missing = (0..).zip(&replicas).filter(|&(_, &count)| count == 0);
        Self {
            candidate: tracked.candidate.clone(),
            phase: tracked.phase,
            share_blocks: snapshot
                .tables()
                .iter()
                .filter_map(busiest)
                .max()
                .unwrap_or(0),
            is_withdrawn: tracked.is_withdrawn,
            closes: tracked.closes,
            unplaced: tracked.placement.declined_by_all(),
            missing: missing.map(|(number, _)| number).collect(),
            replicas,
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
    pub(super) fn not_served_yet(&self) -> ApiError {
        if let Some(block) = self.unplaced {
            let detail = format!("no worker can load block {block}; `cbpir status` says why");
            return ApiError::new(ProblemKind::BlocksUnavailable, detail);
        }
        let (missing, blocks) = (self.missing.len(), self.replicas.len());
        let detail = format!(
            "the workers have loaded {} of {blocks} blocks so far",
            blocks - missing
        );
        ApiError::new(ProblemKind::Overloaded, detail)
    }
}
