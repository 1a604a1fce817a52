//! The reconciler, with workers that do as they are told and a time that the test sets.

use std::{sync::Arc, time::Duration};

use cbpir_core::{
    RandomId, SchemeSpec, Shape,
    wire::{Open, ProblemKind},
};
use cbpir_service::ServerSettings;

use super::*;
use crate::link::{Address, Dialer};

const SECOND: Duration = Duration::from_secs(1);

/// Three workers, numbered from 0, for snapshots of six blocks with two replicas.
struct Rig {
    state: State,
    now: Instant,
    view: View,
    up: [bool; 3],
}

impl Rig {
    /// It serves the snapshot that it returns.
    fn serving() -> (Self, Arc<Snapshot>) {
        let mut rig = Self::untried();
        let first = rig.publish(1);
        rig.settle();
        assert_eq!(rig.phases(), [(1, Phase::Serving)]);
        (rig, first)
    }

    fn untried() -> Self {
        let dialer = Dialer::new(&ServerSettings::new("")).unwrap();
        let member = |worker| {
            let url = format!("http://worker-{worker}.invalid").parse().unwrap();
            let address = Address {
                url,
                resolved: None,
            };
            let link = dialer.dial(address.clone()).unwrap();
            (address, Member::new(Arc::new(link)))
        };
        let state = State {
            members: (0..3).map(member).collect(),
            has_polled_store: true,
            has_listed_workers: true,
            ..State::default()
        };
        Self {
            state,
            now: Instant::now(),
            view: View::default(),
            up: [true; 3],
        }
    }

    fn publish(&mut self, number: u8) -> Arc<Snapshot> {
        let snapshot = Snapshot::example(number);
        self.state
            .serve_next(snapshot.clone(), number.into(), self.now);
        self.pass(Duration::ZERO);
        snapshot
    }

    fn pass(&mut self, time: Duration) {
        self.now += time;
        self.view = self
            .state
            .reconcile(&CoordinatorSettings::default(), self.now);
    }

    /// The worker reports that it has exactly its lease, unless it is down.
    fn hear_from(&mut self, worker: usize) {
        let member = self.state.members.values_mut().nth(worker).unwrap();
        let mut warm: Vec<_> = member
            .lease
            .iter()
            .flatten()
            .map(|leased| leased.blob.hash)
            .collect();
        warm.sort_unstable();
        let report = Report {
            id: worker.to_string(),
            process: member
                .report
                .as_ref()
                .map_or_else(RandomId::generate, |last| last.process),
            kernel: String::new(),
            threads: 1,
            draining: false,
            memory_bytes: 0,
            budget_bytes: 0,
            reserved_bytes: 0,
            mapped_bytes: 0,
            kept_bytes: 0,
            warm,
            declined: Vec::new(),
        };
        member.record(self.up[worker].then_some(report).ok_or("down".into()));
        self.pass(Duration::ZERO);
    }

    /// Enough rounds of leases for all to load what is new and drop what is old.
    fn settle(&mut self) {
        (0..9).for_each(|turn| self.hear_from(turn % 3));
    }

    /// For each worker, its leased blocks of all snapshots.
    fn leases(&self) -> Vec<Vec<LeasedBlock>> {
        let blocks = |member: &Member| member.lease.clone().unwrap_or_default();
        self.state.members.values().map(blocks).collect()
    }

    fn loads(&self) -> Vec<usize> {
        self.leases().iter().map(Vec::len).collect()
    }

    fn phases(&self) -> Vec<(u64, Phase)> {
        self.view
            .snapshots
            .iter()
            .map(|placed| (placed.number, placed.phase))
            .collect()
    }

    fn refusal(&self, snapshot: &Snapshot) -> Option<ProblemKind> {
        let open = Open {
            table: snapshot.tables()[0].id,
            scheme: SchemeSpec::private()[0],
            shape: Shape::covering(snapshot.layout(), 1, &[]),
            preparation: None,
        };
        self.view
            .offered(&open, self.now)
            .err()
            .map(|error| error.0.kind)
    }
}

#[test]
fn clients_are_told_to_wait_until_the_store_and_the_workers_have_been_tried() {
    for (has_polled_store, has_listed_workers, wanted) in [
        (false, true, ProblemKind::Overloaded),
        (true, false, ProblemKind::Overloaded),
        (true, true, ProblemKind::BlocksUnavailable),
    ] {
        let mut state = State {
            has_polled_store,
            has_listed_workers,
            ..State::default()
        };
        let view = state.reconcile(&CoordinatorSettings::default(), Instant::now());
        assert_eq!(view.serving().err().unwrap().0.kind, wanted);
    }
}

#[test]
fn nothing_is_placed_until_every_worker_has_been_tried() {
    let mut rig = Rig::untried();
    rig.publish(1);
    rig.hear_from(0);
    rig.hear_from(1);
    assert_eq!(rig.loads(), [0, 0, 0]);
    rig.hear_from(2);
    assert_eq!(rig.loads(), [4, 4, 4]);
}

#[test]
fn a_lost_workers_blocks_move_only_after_rebuild_after() {
    let (mut rig, _) = Rig::serving();
    let before = rig.leases();
    rig.up[2] = false;
    rig.settle();
    rig.pass(29 * SECOND);
    assert_eq!(rig.leases(), before);
    rig.pass(SECOND);
    assert_eq!(rig.loads()[..2], [6, 6]);
}

#[test]
fn blocks_stay_where_they_are_until_a_worker_that_joins_has_them() {
    let mut rig = Rig::untried();
    rig.up[2] = false;
    rig.publish(1);
    rig.settle();
    rig.up[2] = true;
    rig.hear_from(2);
    assert_eq!(rig.loads(), [6, 6, 4]);
    rig.hear_from(2);
    assert_eq!(rig.loads(), [4, 4, 4]);
}

#[test]
fn an_update_is_served_once_it_is_warm_and_the_old_snapshot_goes_after_retire_after() {
    let (mut rig, old) = Rig::serving();
    let new = rig.publish(2);
    rig.hear_from(0);
    rig.hear_from(1);
    assert_eq!(rig.refusal(&new), Some(ProblemKind::Overloaded));
    rig.hear_from(2);
    rig.pass(29 * SECOND);
    assert_eq!(rig.phases(), [(2, Phase::Serving), (1, Phase::Retiring)]);
    assert_eq!((rig.refusal(&old), rig.loads()), (None, vec![8; 3]));
    rig.pass(SECOND);
    assert_eq!(rig.refusal(&old), Some(ProblemKind::SnapshotGone));
    assert_eq!(rig.loads(), [4; 3]);
}

#[test]
fn a_session_keeps_a_retired_snapshot_on_the_workers() {
    let (mut rig, old) = Rig::serving();
    let session = old.pin();
    rig.publish(2);
    rig.settle();
    rig.pass(3600 * SECOND);
    assert_eq!(rig.refusal(&old), Some(ProblemKind::SnapshotGone));
    assert_eq!(rig.loads(), [8; 3]);
    drop(session);
    rig.pass(Duration::ZERO);
    assert_eq!(rig.loads(), [4; 3]);
}

#[test]
fn a_third_snapshot_waits_a_minute_for_sessions_on_the_first() {
    let (mut rig, first) = Rig::serving();
    let _session = first.pin();
    rig.publish(2);
    rig.settle();
    rig.publish(3);
    assert_eq!(rig.refusal(&first), Some(ProblemKind::SnapshotGone));
    rig.pass(60 * SECOND);
    rig.settle();
    assert_eq!(
        (rig.phases()[0], rig.loads()),
        ((3, Phase::Loading), vec![8; 3])
    );
    rig.pass(SECOND);
    rig.settle();
    assert_eq!(rig.phases(), [(3, Phase::Serving), (2, Phase::Retiring)]);
}
