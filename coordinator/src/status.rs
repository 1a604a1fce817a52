//! What the coordinator tells its operator.

use std::collections::HashMap;

use cbpir_core::{
    DatabaseName,
    format::Blob,
    wire::{Phase, SnapshotStatus, Status, WorkerStatus},
};
use cbpir_service::Node;

use crate::{
    Coordinator,
    cluster::{Member, Placed, Served, View},
};

impl Coordinator {
    pub(crate) fn status(&self) -> Status {
        let view = self.cluster.view();
        let readiness = self.ready();
        let mut warnings = Vec::from_iter(readiness.as_ref().err().map(ToString::to_string));
        let mut snapshots = Vec::new();
        for (&name, served) in &view.databases {
            snapshots.extend(
                served
                    .snapshots
                    .iter()
                    .map(|placed| self.snapshot_status(name, placed)),
            );
            for warning in self.database_warnings(&view, name, served) {
                let warning = format!("{}{warning}", name.heading());
                if !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
        }
        warnings.extend(self.findings.warnings());
        let current = view.databases.values().filter_map(Served::current);
        let blocks: Vec<_> = current
            .flat_map(|it| &it.candidate.snapshot.blocks)
            .collect();
        let workers = self.cluster.inspect(|state| {
            let (faults, members) = (state.faults.iter(), || state.members.values());
            warnings
                .extend(faults.map(|(subject, fault)| format!("cannot read {subject}: {fault}")));
            warnings.extend(shared_ids(members()));
            warnings.extend(members().flat_map(|member| worker_warnings(member, &view)));
            members()
                .map(|member| worker_status(member, &blocks))
                .collect()
        });
        Status {
            store: self.store.id(),
            ready: readiness.is_ok(),
            sessions: self.sessions.count() as u64,
            reserved_bytes: self.sessions.budget().reserved(),
            snapshots,
            workers,
            check_round_seconds: self.findings.round().map(|round| round.as_secs_f64()),
            warnings,
        }
    }

    pub(crate) fn snapshot_status(
        &self,
        database: DatabaseName,
        placed: &Placed,
    ) -> SnapshotStatus {
        let (candidate, blocks) = (&placed.candidate, placed.replicas.len() as u32);
        let known_workers = self.cluster.inspect(|state| state.members.len());
        let wanted = self.settings.replicas.get().min(known_workers) as u32;
        SnapshotStatus {
            database,
            id: candidate.snapshot.id,
            number: candidate.number,
            phase: placed.phase,
            layout: *candidate.snapshot.layout(),
            changes_bytes: candidate.snapshot.manifest().changes_bytes(),
            age_seconds: candidate
                .published_at
                .elapsed()
                .unwrap_or_default()
                .as_secs(),
            blocks,
            warm_blocks: blocks - placed.missing.len() as u32,
            short_blocks: placed
                .replicas
                .iter()
                .filter(|&&count| count < wanted)
                .count() as u32,
        }
    }

    fn database_warnings(&self, view: &View, name: DatabaseName, served: &Served) -> Vec<String> {
        if served.is_dropped() {
            return Vec::new();
        }
        let fault = view.serving(name).and_then(Placed::check_complete).err();
        let mut warnings = Vec::from_iter(fault.map(|fault| fault.to_string()));
        let serving = served.in_phase(Phase::Serving);
        warnings.extend(served.trouble.iter().map(|trouble| match serving {
            Some(placed) => format!(
                "{trouble}; snapshot {} is served instead",
                placed.candidate.number
            ),
            None => trouble.clone(),
        }));
        if let Some(short @ 1..) =
            serving.map(|placed| self.snapshot_status(name, placed).short_blocks)
        {
            warnings.push(format!("{short} blocks are short of replicas"));
        }
        if serving.and_then(|placed| placed.candidate.seconds_left()) == Some(0) {
            let advice = "so trusting clients refuse it; renew it with `cbpir update --sign`";
            warnings.push(format!("the snapshot's signature has expired, {advice}"));
        }
        let live = view.workers.len();
        if let Some(blocks) = served
            .current()
            .map(|placed| placed.candidate.snapshot.layout().blocks())
            && (blocks as usize) < live
        {
            warnings.push(format!(
                "too few blocks: {blocks} cannot keep {live} workers busy with one query; build \
                 with a smaller --block-slots"
            ));
        }
        warnings
    }
}

fn worker_status(member: &Member, blocks: &[&Blob]) -> WorkerStatus {
    let mut status = WorkerStatus {
        address: member.link.address.to_string(),
        health: member.health(),
        ..WorkerStatus::default()
    };
    if let Some(last) = &member.report {
        status.id.clone_from(&last.id);
    }
    let Some(report) = member.live_report() else {
        return status;
    };
    let warm = (0..)
        .zip(blocks)
        .filter(|(_, block)| report.has_warm(block.hash));
    status.blocks = warm.map(|(number, _)| number).collect();
    status.kernel = report.kernel.to_string();
    status.threads = report.threads;
    status.loaded_bytes = report.loaded_bytes;
    status.kept_bytes = report.kept_bytes;
    status.reserved_bytes = report.reserved_bytes;
    status
}

fn worker_warnings(member: &Member, view: &View) -> Vec<String> {
    let address = &member.link.address;
    if let Some(Err(cause)) = &member.outcome {
        return vec![format!("worker {address} is down: {cause}")];
    }
    let Some(report) = member.live_report() else {
        return Vec::new();
    };
    let distrust = member.trust.cause().into_iter();
    let mut warnings: Vec<_> = distrust
        .map(|cause| format!("worker {address} is distrusted: {cause}"))
        .collect();
    let snapshots = view.databases.values().flat_map(|served| &served.snapshots);
    for placed in snapshots.filter(|placed| placed.phase != Phase::Retiring) {
        let snapshot = &placed.candidate.snapshot;
        let mut declined = snapshot
            .blocks
            .iter()
            .enumerate()
            .filter_map(|(number, block)| {
                Some((
                    number,
                    report
                        .declined
                        .iter()
                        .find(|declined| declined.block == block.hash)?,
                ))
            });
        if let Some((block, first)) = declined.next() {
            let (more, reason) = (declined.count(), &first.reason);
            let more = if more == 0 {
                String::new()
            } else {
                format!(" and {more} more")
            };
            let snapshot = snapshot.id;
            warnings.push(format!(
                "worker {address} declined block {block}{more} of snapshot {snapshot:.12}: {reason}"
            ));
        }
    }
    warnings
}

fn shared_ids<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<String> {
    let mut processes = HashMap::new();
    members
        .filter_map(Member::live_report)
        .filter(|report| *processes.entry(&report.id).or_insert(report.process) != report.process)
        .map(|report| {
            format!(
                "two workers have the id {:?}, so one is idle; set worker.id",
                report.id
            )
        })
        .collect()
}
