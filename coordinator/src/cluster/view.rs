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
    DatabaseName, Hash, Kernels,
    wire::{
        Open, Phase, ProblemKind,
        cluster::{NumberedBlock, Report},
    },
};
use cbpir_service::ApiError;
use tokio_util::sync::CancellationToken;

use super::{Member, Offered, Placed, Served, served::unknown_table};
use crate::{link::Link, placement};

#[derive(Default)]
pub(crate) struct View {
    /// The live workers that are trusted.
    pub(crate) workers: Vec<LiveWorker>,
    pub(crate) databases: BTreeMap<DatabaseName, Served>,
    pub(super) holders: Holders,
    /// The store and every worker have answered or failed once, so what is lacking is no mere delay.
    pub(super) is_informed: bool,
    /// Every database that was there at the start has loaded, or has failed to.
    pub(super) has_started: bool,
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

/// Which of a block's replicas sums it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Choice<'a> {
    /// The one that makes loads even, or the one so many places after it.
    Replica(usize),
    /// Any but the worker of this id, unless no other has the block.
    Avoiding(&'a str),
}

/// A live worker.
#[derive(Clone)]
pub(crate) struct LiveWorker {
    pub(crate) link: Arc<Link>,
    pub(crate) id: String,
    /// Cancelled when this process of the worker stops answering.
    pub(crate) lost: CancellationToken,
    pub(crate) threads: u32,
    pub(crate) kernels: Kernels,
    budget_bytes: u64,
    draining: bool,
}

impl LiveWorker {
    pub(super) fn new(member: &Member, report: &Report) -> Self {
        Self {
            link: member.link.clone(),
            id: report.id.clone(),
            lost: member.lost.clone(),
            threads: report.threads,
            kernels: report.kernel,
            budget_bytes: report.budget_bytes,
            draining: report.draining,
        }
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

    /// The snapshot that new clients of each database are sent to.
    pub(crate) fn each_serving(&self) -> impl Iterator<Item = (DatabaseName, &Placed)> {
        let databases = self.databases.iter();
        databases.filter_map(|(&name, served)| Some((name, served.in_phase(Phase::Serving)?)))
    }

    /// The snapshot that new clients of one database are sent to.
    pub(crate) fn serving(&self, name: DatabaseName) -> Result<&Placed, ApiError> {
        use ProblemKind::{BlocksUnavailable, Overloaded, UnknownDatabase};
        let served = self.databases.get(&name);
        let current = served.and_then(Served::current);
        let (kind, detail) = match (served.filter(|it| !it.is_dropped()), current) {
            (_, Some(placed)) if placed.phase == Phase::Serving => return Ok(placed),
            _ if !self.is_informed || served.is_some_and(|it| !it.is_read) => (
                Overloaded,
                "the coordinator has yet to hear from the store or a worker".into(),
            ),
            (_, Some(_)) if self.workers.is_empty() => {
                (BlocksUnavailable, "no worker is live".into())
            }
            (_, Some(placed)) => return Err(placed.not_served_yet()),
            (Some(_), None) => (
                BlocksUnavailable,
                "no snapshot can be loaded; `cbpir status` says why".into(),
            ),
            (None, None) if name != DatabaseName::UNNAMED => {
                (UnknownDatabase, format!("there is no {name} here"))
            }
            (None, None) if self.databases.values().all(Served::is_dropped) => (
                BlocksUnavailable,
                "the store has no snapshot yet; `cbpir build` publishes one".into(),
            ),
            (None, None) => (
                UnknownDatabase,
                "every database here has a name; give one with --db, or add /db/NAME to the URL"
                    .into(),
            ),
        };
        Err(ApiError::new(kind, detail))
    }

    /// Fails unless clients should be sent here. One sound database is enough for that, so that a
    /// damaged one does not take the others out of service.
    pub(crate) fn check_ready(&self) -> Result<(), ApiError> {
        let open = self.databases.iter().filter(|(_, it)| !it.is_dropped());
        let mut first_fault = None;
        for (&name, served) in open {
            match self.serving(name).and_then(Placed::check_complete) {
                Ok(()) if self.has_started => return Ok(()),
                Ok(()) => {}
                Err(ApiError(fault)) => {
                    let detail = format!("{}{}", name.heading(), fault.detail);
                    let fault = ApiError::new(fault.kind, detail);
                    if !self.has_started && !served.is_settled() {
                        return Err(fault);
                    }
                    first_fault.get_or_insert(fault);
                }
            }
        }
        match first_fault {
            Some(fault) => Err(fault),
            None if self.each_serving().next().is_some() => Ok(()),
            None => self.serving(DatabaseName::UNNAMED).map(drop),
        }
    }

    /// What `open` names in one database.
    pub(crate) fn offered(
        &self,
        name: DatabaseName,
        open: &Open,
        now: Instant,
    ) -> Result<Offered<'_>, ApiError> {
        let served = self.databases.get(&name);
        served
            .ok_or_else(|| unknown_table(open.table))?
            .offered(open, now)
    }

    /// The workers that have `block` warm.
    pub(crate) fn holders_of(&self, block: Hash) -> impl Iterator<Item = &LiveWorker> {
        let positions = self.holders.of_block(block).iter();
        positions.map(|&worker| &self.workers[worker])
    }

    /// Splits `blocks` among workers that have them warm. A worker that is draining
    /// gets only blocks that no other has. Those numbered from `first_prepared` on
    /// take another time to sum than the table's own, so each kind is spread evenly by itself.
    pub(crate) fn assign(
        &self,
        blocks: &[NumberedBlock],
        first_prepared: u32,
        choice: Choice<'_>,
    ) -> Result<Vec<(LiveWorker, Vec<NumberedBlock>)>, ApiError> {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        let missing = blocks
            .iter()
            .filter(|block| self.holders.of_block(block.hash).is_empty());
        check_none_missing(&missing.map(|block| block.number).collect::<Vec<_>>())?;
        let reluctance = |&worker: &usize| {
            let worker = &self.workers[worker];
            (
                worker.lost.is_cancelled() || choice == Choice::Avoiding(&worker.id),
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
            let chosen = placement::assign(&holders, self.workers.len(), turn);
            for ((&block, mut worker), holders) in kind.iter().zip(chosen).zip(holders) {
                if let Choice::Replica(further) = choice {
                    let usual = holders.iter().position(|&holder| holder == worker);
                    worker = holders[(usual.unwrap_or(0) + further) % holders.len()];
                }
                shares.entry(worker).or_default().push(block);
            }
        }
        Ok(shares
            .into_iter()
            .map(|(worker, blocks)| (self.workers[worker].clone(), blocks))
            .collect())
    }
}

pub(super) fn check_none_missing(missing: &[u32]) -> Result<(), ApiError> {
    let Some(first) = missing.first() else {
        return Ok(());
    };
    let detail = format!(
        "block {first} is on no live worker ({} blocks in all)",
        missing.len()
    );
    Err(ApiError::new(ProblemKind::BlocksUnavailable, detail))
}
