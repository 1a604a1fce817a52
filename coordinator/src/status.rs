//! What the coordinator tells its operator.

use std::collections::HashMap;

use cbpir_core::wire::{Health, SnapshotStatus, Status, WorkerStatus};
use cbpir_service::Node;

use crate::{
    Coordinator,
    cluster::{Member, Placed, Snapshot},
};

impl Coordinator {
    pub(crate) fn status(&self) -> Status {
        let view = self.cluster.view();
        let shown = view.serving().ok().or(view.snapshots.first());
        let mut warnings: Vec<_> = self
            .ready()
            .err()
            .map(|why| why.to_string())
            .into_iter()
            .collect();
        let live = view.workers.len();
        if let Some(blocks) = shown.map(|placed| placed.snapshot.layout().blocks())
            && (blocks as usize) < live
        {
            warnings.push(format!(
                "too few blocks: {blocks} cannot keep {live} workers busy with one query; build \
                 with a smaller --block-slots"
            ));
        }
        let workers = self.cluster.inspect(|state| {
            let faults = state.faults.iter();
            warnings
                .extend(faults.map(|(subject, fault)| format!("cannot read {subject}: {fault}")));
            warnings.extend(shared_ids(state.members.values()));
            warnings.extend(
                state
                    .members
                    .values()
                    .flat_map(|member| worker_warnings(member, &view.snapshots)),
            );
            let snapshot = shown.map(|placed| &*placed.snapshot);
            state
                .members
                .values()
                .map(|member| worker_status(member, snapshot))
                .collect()
        });
        Status {
            store: self.store.id(),
            ready: self.ready().is_ok(),
            sessions: self.sessions.count() as u64,
            reserved_bytes: self.sessions.budget().reserved(),
            snapshots: view.snapshots.iter().map(snapshot_status).collect(),
            workers,
            warnings,
        }
    }
}

fn snapshot_status(placed: &Placed) -> SnapshotStatus {
    let blocks = placed.snapshot.blocks.len() as u32;
    SnapshotStatus {
        id: placed.snapshot.id,
        number: placed.number,
        phase: placed.phase,
        layout: *placed.snapshot.layout(),
        blocks,
        warm_blocks: blocks - placed.missing.len() as u32,
    }
}

fn worker_status(member: &Member, snapshot: Option<&Snapshot>) -> WorkerStatus {
    let mut status = WorkerStatus {
        address: member.link.address.to_string(),
        ..WorkerStatus::default()
    };
    if let Some(last) = &member.report {
        status.id.clone_from(&last.id);
    }
    let Some(report) = member.live_report() else {
        return status;
    };
    status.health = match (report.draining, member.is_loading()) {
        (true, _) => Health::Draining,
        (false, true) => Health::Loading,
        (false, false) => Health::Ready,
    };
    let blocks = (0..).zip(snapshot.iter().flat_map(|snapshot| &snapshot.blocks));
    let warm = blocks.filter(|(_, block)| report.has_warm(block.hash));
    status.blocks = warm.map(|(number, _)| number).collect();
    status.kernel.clone_from(&report.kernel);
    status.threads = report.threads;
    status.mapped_bytes = report.mapped_bytes;
    status.kept_bytes = report.kept_bytes;
    status.reserved_bytes = report.reserved_bytes;
    status
}

fn worker_warnings(member: &Member, snapshots: &[Placed]) -> Vec<String> {
    let address = &member.link.address;
    if let Some(Err(cause)) = &member.outcome {
        return vec![format!("worker {address} is down: {cause}")];
    }
    let Some(report) = member.live_report() else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    for Placed { snapshot, .. } in snapshots {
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
