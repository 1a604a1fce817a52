//! A worker on a real store, with a clock that the test moves.

use std::fs;

use cbpir_builder::{BuildOptions, Input, build};
use cbpir_core::{
    Layout,
    format::Blob,
    plan::{Capacity, Planner, ShapeChoice},
    wire::cluster::{Declined, LeasedBlock, NumberedBlock, OpenShare},
};
use cbpir_service::{PausedClock, Reservation, ServerSettings};
use cbpir_store::StoreSettings;
use futures_util::FutureExt;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use super::*;

const SECOND: Duration = Duration::from_secs(1);

/// A worker, and a store with one snapshot of four blocks.
struct Rig {
    worker: Worker,
    time: PausedClock,
    layout: Layout,
    blocks: Vec<Blob>,
    folder: TempDir,
}

impl Rig {
    async fn start(settings: WorkerSettings) -> Self {
        Self::with_memory(settings, |_| None).await
    }

    /// `memory` gets the size of a block.
    async fn with_memory(settings: WorkerSettings, memory: fn(u64) -> Option<u64>) -> Self {
        let folder = TempDir::new().unwrap();
        let location = folder.path().to_str().unwrap();
        let store = Store::create(location, &StoreSettings::default())
            .await
            .unwrap();
        let input = Input::Random {
            count: 4,
            record_size: 30_000,
            seed: 1,
        };
        let options = BuildOptions {
            block_slots: Some(1),
            ..BuildOptions::default()
        };
        let table = build(&store, input, &options, |_| {}).await.unwrap().table;

        let mut server = ServerSettings::new("127.0.0.1:0");
        server.memory = memory(table.layout.block_bytes(0));
        let listener = Listener::bind(server).await.unwrap();
        let time = PausedClock::default();
        let worker = Worker::new(&listener, store, settings, time.clock()).unwrap();
        Self {
            worker,
            time,
            layout: table.layout,
            blocks: table.block_blobs(),
            folder,
        }
    }

    /// Moves the clock, and has the worker do all that is then due.
    async fn pass(&self, time: Duration) {
        self.time.advance(time);
        self.worker.shares.drop_expired();
        self.worker.blocks.catch_up(&self.worker.keeper).await;
    }

    async fn lease(&self, coordinator: RandomId, blocks: &[u32], shares: &[RandomId]) {
        let leased = |&number: &u32| LeasedBlock {
            blob: self.blocks[number as usize],
            required: true,
        };
        self.worker.renew(
            coordinator,
            Lease {
                reload: None,
                blocks: Some(blocks.iter().map(leased).collect()),
                shares: shares.to_vec(),
            },
        );
        self.pass(Duration::ZERO).await;
    }

    fn warm(&self) -> Vec<u32> {
        let warm = self.worker.blocks.warm();
        (0..4)
            .filter(|&number| warm.contains(&self.blocks[number as usize].hash))
            .collect()
    }

    /// Opens a share of block 0 for the client at `host`.
    fn open(&self, host: u8, replay: bool) -> Result<RandomId, ApiError> {
        let capacity = Capacity::unlimited(1, self.layout.blocks());
        let planner = Planner::new(self.layout, capacity.clone());
        let chosen = planner.private(&ShapeChoice::Rounds(1)).unwrap();
        let plan = chosen.strategy.plan().unwrap();
        let open = OpenShare {
            layout: self.layout,
            scheme: plan.scheme(),
            shape: plan.shape().clone(),
            parts: plan.parts(&capacity),
            blocks: vec![NumberedBlock {
                number: 0,
                hash: self.blocks[0].hash,
            }],
            client: [192, 0, 2, host].into(),
            replay,
        };
        let id = RandomId::generate();
        self.worker.open_share(id, open).map(|()| id)
    }
}

#[tokio::test]
async fn blocks_are_the_union_of_the_leases_and_outlive_each_by_a_minute() {
    let rig = Rig::start(WorkerSettings::default()).await;
    let [first, second] = [RandomId::generate(), RandomId::generate()];
    rig.lease(first, &[0, 1], &[]).await;
    rig.pass(30 * SECOND).await;
    rig.lease(second, &[1, 2, 3], &[]).await;
    assert_eq!(rig.warm(), [0, 1, 2, 3]);
    rig.lease(second, &[1, 2], &[]).await;
    rig.pass(29 * SECOND).await;
    assert_eq!(rig.warm(), [0, 1, 2]);
    rig.pass(SECOND).await;
    assert_eq!(rig.warm(), [1, 2]);
    rig.pass(30 * SECOND).await;
    assert_eq!(rig.worker.blocks.warm_bytes(), 0);
}

#[tokio::test]
async fn a_share_ends_six_seconds_after_its_last_lease_and_its_blocks_stay() {
    let rig = Rig::start(WorkerSettings::default()).await;
    let coordinator = RandomId::generate();
    rig.lease(coordinator, &[0], &[]).await;
    let [renewed, forgotten] = [1, 2].map(|host| rig.open(host, false).unwrap());
    let is_open = |id| rig.worker.shares.get(id).is_ok();
    rig.pass(6 * SECOND).await;
    assert!(is_open(forgotten));
    rig.lease(coordinator, &[0], &[renewed]).await;
    rig.pass(SECOND).await;
    assert!(is_open(renewed) && !is_open(forgotten));

    // The coordinator dies, and the worker is left to itself.
    rig.time.advance(6 * SECOND);
    let freed = async {
        while !rig.worker.is_idle() {
            sleep(SECOND / 100).await;
        }
    };
    tokio::select! {
        () = rig.worker.maintain() => unreachable!(),
        freed = timeout(90 * SECOND, freed) => freed.unwrap(),
    }
    assert_eq!(
        (rig.worker.room.sessions.reserved(), rig.warm()),
        (0, vec![0])
    );
}

#[tokio::test]
async fn a_worker_that_is_never_placed_becomes_ready_after_its_lease_wait() {
    let rig = Rig::start(WorkerSettings::default()).await;
    rig.pass(2 * SECOND).await;
    assert!(rig.worker.ready().is_err());
    rig.pass(SECOND).await;
    rig.worker.ready().unwrap();
}

#[tokio::test]
async fn a_block_that_failed_keeps_the_worker_unready_and_is_tried_again_after_half_a_minute() {
    let rig = Rig::start(WorkerSettings::default()).await;
    let file = rig
        .folder
        .path()
        .join(format!("blobs/{}", rig.blocks[1].hash));
    let aside = rig.folder.path().join("aside");
    fs::rename(&file, &aside).unwrap();
    rig.lease(RandomId::generate(), &[0, 1], &[]).await;
    fs::rename(&aside, &file).unwrap();
    rig.pass(29 * SECOND).await;
    assert_eq!(rig.warm(), [0]);
    assert!(rig.worker.ready().is_err());
    rig.pass(SECOND).await;
    assert_eq!(rig.warm(), [0, 1]);
    rig.worker.ready().unwrap();
}

#[tokio::test]
async fn one_client_gets_half_of_the_memory_but_its_replays_are_never_refused() {
    const BUDGET: u64 = 32 << 20;
    let rig = Rig::start(WorkerSettings {
        session_memory: Some(BUDGET),
        ..WorkerSettings::default()
    })
    .await;
    rig.lease(RandomId::generate(), &[0], &[]).await;
    let refusal = (0..1000).find_map(|_| rig.open(1, false).err()).unwrap();
    assert_eq!(refusal.0.kind, ProblemKind::Busy);
    assert!((BUDGET / 4..=BUDGET / 2).contains(&rig.worker.room.sessions.reserved()));
    rig.open(2, false).unwrap();
    rig.open(1, true).unwrap();
}

#[tokio::test]
async fn an_update_that_does_not_fit_gives_way_to_a_block_that_is_served() {
    let rig = Rig::with_memory(WorkerSettings::default(), |block| Some(3 * block)).await;
    let update = [2, 3].map(|number| LeasedBlock {
        blob: rig.blocks[number],
        required: false,
    });
    let blocks = &rig.worker.blocks;
    blocks.renew(RandomId::generate(), Some(update.into()), None);
    rig.pass(Duration::ZERO).await;
    assert_eq!(rig.warm(), [2, 3]);
    rig.lease(RandomId::generate(), &[0, 1], &[]).await;
    assert_eq!((rig.warm(), blocks.declined().len()), (vec![0, 1], 2));
    rig.worker.ready().unwrap();
}

#[tokio::test]
async fn a_block_waits_for_the_sessions_that_hold_its_memory_and_new_ones_leave_it_free() {
    let rig = Rig::with_memory(WorkerSettings::default(), |block| Some(3 * block)).await;
    let (coordinator, room) = (RandomId::generate(), &rig.worker.room);
    rig.lease(coordinator, &[0], &[]).await;
    let roomy = room.sessions.limit();
    let session = room.sessions.reserve([192, 0, 2, 1].into(), roomy / 2);
    let mut loading = Box::pin(rig.lease(coordinator, &[0, 1], &[]));
    assert!((&mut loading).now_or_never().is_none());
    assert!(room.is_overfull() && room.sessions.limit() < roomy / 2);
    drop(session.unwrap());
    loading.await;
    assert_eq!(rig.warm(), [0, 1]);
    rig.lease(coordinator, &[0], &[]).await;
    assert_eq!(room.sessions.limit(), roomy);
}

/// A worker that has block 0, and a session that leaves no room for another.
async fn crowded() -> (Rig, RandomId, Reservation) {
    let rig = Rig::with_memory(WorkerSettings::default(), |block| Some(3 * block)).await;
    let (coordinator, sessions) = (RandomId::generate(), &rig.worker.room.sessions);
    rig.lease(coordinator, &[0], &[]).await;
    let session = sessions.reserve([192, 0, 2, 1].into(), sessions.limit() / 2);
    (rig, coordinator, session.unwrap())
}

#[tokio::test]
async fn an_updates_block_that_waits_gives_way_to_one_that_is_served_and_stops_when_unwanted() {
    let (rig, coordinator, _session) = crowded().await;
    let (blocks, room) = (&rig.worker.blocks, &rig.worker.room);
    let small = Blob::of(b"a block that fits");
    let file = rig.folder.path().join(format!("blobs/{}", small.hash));
    fs::write(file, b"a block that fits").unwrap();
    let lease = |all: &[(Blob, bool)]| {
        let leased = all
            .iter()
            .map(|&(blob, required)| LeasedBlock { blob, required });
        blocks.renew(coordinator, Some(leased.collect()), None);
    };
    let (served, update) = ((rig.blocks[0], true), (rig.blocks[1], false));
    lease(&[served, update]);
    let mut loading = Box::pin(blocks.catch_up(&rig.worker.keeper));
    assert!((&mut loading).now_or_never().is_none() && room.is_overfull());

    rig.time.advance(45 * SECOND);
    lease(&[served, update, (small, true)]);
    let waits_again = async {
        while !(blocks.warm().contains(&small.hash) && room.is_overfull()) {
            sleep(SECOND / 100).await;
        }
    };
    tokio::select! {
        () = &mut loading => panic!("the update's block was given up"),
        waits = timeout(90 * SECOND, waits_again) => waits.unwrap(),
    }
    lease(&[served]);
    timeout(90 * SECOND, loading).await.unwrap();
    assert!(!room.is_overfull() && blocks.declined().is_empty());
}

#[tokio::test]
async fn blocks_that_sessions_keep_out_for_half_a_minute_are_all_declined_and_tried_again() {
    let (rig, coordinator, session) = crowded().await;
    let mut loading = Box::pin(rig.lease(coordinator, &[0, 1, 2], &[]));
    assert!((&mut loading).now_or_never().is_none());
    rig.time.advance(30 * SECOND);
    timeout(90 * SECOND, loading).await.unwrap();
    let declined = rig.worker.blocks.declined();
    let is_crowded_out = |it: &&Declined| it.reason.contains("sessions hold");
    assert_eq!(declined.iter().filter(is_crowded_out).count(), 2);
    drop(session);
    rig.lease(coordinator, &[0, 1], &[]).await;
    rig.pass(30 * SECOND).await;
    assert_eq!(rig.warm(), [0, 1]);
}
