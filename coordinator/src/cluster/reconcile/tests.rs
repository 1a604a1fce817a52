//! The reconciler, with workers that do as they are told and a time that the test sets.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use cbpir_core::{
    RandomId, SchemeSpec, Shape,
    wire::{Open, ProblemKind},
};
use cbpir_service::ServerSettings;

use super::*;
use crate::{
    cluster::{Candidate, Snapshot},
    link::{Address, Dialer},
};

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
            (address, Member::new(Arc::new(link), Instant::now()))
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
        self.publish_in(DatabaseName::UNNAMED, number, number)
    }

    /// Snapshots of one `base` differ in one block, as those of small updates do.
    fn publish_in(&mut self, name: DatabaseName, base: u8, number: u8) -> Arc<Snapshot> {
        let snapshot = Snapshot::example(base, number);
        let candidate = Candidate {
            snapshot: snapshot.clone(),
            number: number.into(),
            published_at: SystemTime::now(),
            stock: Arc::default(),
            signature: None,
            sealer: None,
        };
        let database = self.state.databases.entry(name).or_default();
        database.is_read = true;
        database.serve_next(candidate, self.now);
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
            kernel: Default::default(),
            threads: 1,
            draining: false,
            memory_bytes: 0,
            budget_bytes: 0,
            reserved_bytes: 0,
            loaded_bytes: 0,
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
        self.view.databases[&DatabaseName::UNNAMED]
            .snapshots
            .iter()
            .map(|placed| (placed.candidate.number, placed.phase))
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
            .offered(DatabaseName::UNNAMED, &open, self.now)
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
        assert_eq!(
            view.serving(DatabaseName::UNNAMED).err().unwrap().0.kind,
            wanted
        );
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

#[test]
fn small_updates_stay_for_retire_after_as_long_as_workers_have_room_for_them() {
    let (mut rig, first) = Rig::serving();
    let update = |rig: &mut Rig, number| {
        rig.publish_in(DatabaseName::UNNAMED, 1, number);
        rig.settle();
        assert_eq!(rig.phases()[0], (number.into(), Phase::Serving));
    };
    // There is room for 16 blocks: twice the six of a snapshot, and 128 MiB.
    (2..=11).for_each(|number| update(&mut rig, number));
    assert_eq!((rig.refusal(&first), rig.phases().len()), (None, 11));
    update(&mut rig, 12);
    assert_eq!(rig.refusal(&first), Some(ProblemKind::SnapshotGone));
    assert_eq!(rig.phases().len(), 11);
}

#[test]
fn a_starting_coordinator_is_ready_once_every_database_is_and_a_new_one_does_not_undo_that() {
    let mut rig = Rig::untried();
    let name = |name: &str| name.parse().unwrap();
    rig.publish_in(name("a"), 1, 1);
    rig.state.databases.insert(name("b"), Database::default());
    rig.settle();
    assert!(rig.view.serving(name("a")).is_ok() && rig.view.check_ready().is_err());
    rig.publish_in(name("b"), 2, 1);
    rig.settle();
    rig.view.check_ready().unwrap();
    rig.publish_in(name("c"), 3, 1);
    rig.view.check_ready().unwrap();
}

#[test]
fn a_distrusted_worker_gets_no_queries_and_keeps_its_blocks_while_others_take_its_place() {
    let (mut rig, snapshot) = Rig::serving();
    let before = rig.leases();
    let liar = rig.state.members.values_mut().nth(2).unwrap();
    liar.distrust("it lied".into(), rig.now);
    rig.settle();
    for block in &snapshot.blocks {
        let holders: Vec<_> = rig.view.holders_of(block.hash).map(|it| &*it.id).collect();
        assert!(!holders.is_empty() && !holders.contains(&"2"));
    }
    rig.pass(30 * SECOND);
    rig.settle();
    assert_eq!(rig.loads()[..2], [6, 6]);
    assert!(
        before[2]
            .iter()
            .all(|block| rig.leases()[2].contains(block))
    );
}
