//! What the coordinator tells its operator.

use std::collections::HashMap;

use bytesize::ByteSize;
use cbpir_core::{
    Hash,
    wire::{SnapshotStatus, Status, WorkerStatus},
};
use cbpir_service::Node;

use crate::{
    Coordinator,
    cluster::{Member, Placed},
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
            warnings.extend(state.members.values().flat_map(worker_warnings));
            let snapshot = shown.map(|placed| placed.snapshot.id);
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
    let layout = *placed.snapshot.layout();
    SnapshotStatus {
        id: placed.snapshot.id,
        number: placed.number,
        phase: placed.phase,
        warm_blocks: layout.blocks() - placed.missing().count() as u32,
        layout,
    }
}

fn worker_status(member: &Member, snapshot: Option<Hash>) -> WorkerStatus {
    let down = WorkerStatus {
        address: member.link.address.to_string(),
        id: member
            .report
            .as_ref()
            .map(|report| report.id.clone())
            .unwrap_or_default(),
        health: "down".into(),
        ..WorkerStatus::default()
    };
    let Some(report) = member.live_report() else {
        return down;
    };
    let holding = report
        .holdings
        .iter()
        .find(|holding| Some(holding.snapshot) == snapshot);
    let health = match (report.draining, member.is_loading()) {
        (true, _) => "draining",
        (false, true) => "loading",
        (false, false) => "ready",
    };
    WorkerStatus {
        health: health.into(),
        kernel: report.kernel.clone(),
        threads: report.threads,
        blocks: holding
            .map(|holding| holding.warm.clone())
            .unwrap_or_default(),
        mapped_bytes: report.mapped_bytes,
        kept_bytes: report.kept_bytes,
        reserved_bytes: report.reserved_bytes,
        ..down
    }
}

fn worker_warnings(member: &Member) -> Vec<String> {
    let address = &member.link.address;
    if let Some(Err(cause)) = &member.outcome {
        return vec![format!("worker {address} is down: {cause}")];
    }
    let Some(report) = member.live_report() else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    if report.mapped_bytes > report.memory_bytes {
        let [mapped, memory] = [report.mapped_bytes, report.memory_bytes].map(ByteSize);
        warnings.push(format!(
            "worker {address} holds {mapped} of blocks in {memory} of memory, so its scans read \
             the disk; add workers or memory, or lower --replicas"
        ));
    }
    for holding in &report.holdings {
        if let Some(first) = holding.declined.first() {
            let (block, more, reason) = (first.block, holding.declined.len() - 1, &first.reason);
            let more = if more == 0 {
                String::new()
            } else {
                format!(" and {more} more")
            };
            let snapshot = holding.snapshot;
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
