//! Checked retrievals while workers are killed, frozen, restarted and added, and snapshots are
//! published. `FAULT_SEED` picks another order of events.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use cbpir_client::{Client, Mode, ShapeChoice, Variant};
use cbpir_core::{SecretRng, format::random_record, wire::Health};
use nix::sys::signal::Signal;
use rand::{RngExt, seq::SliceRandom};

use crate::{
    harness::{Process, Site, wait_until},
    updates::wait_serving,
    workers::restart,
};

const RECORDS: u64 = 500;
const SIZE: u64 = 4000;
/// The table's sixteen, and two that are prepared for `packed`.
const BLOCKS: u32 = 18;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    RestartAllInTurn,
    Add,
    Publish,
}

#[derive(Default)]
struct Tally {
    /// The seeds of the snapshots so far are 1 up to this.
    published: AtomicU64,
    retrievals: AtomicU64,
    is_over: AtomicBool,
}

/// Retrieves with one scheme, in 1 to `most_rounds` rounds, until the test is over.
fn retrieve(
    site: &Site,
    url: &str,
    mode: Mode,
    most_rounds: usize,
    tally: &Tally,
    mut rng: SecretRng,
) {
    let connect = |rounds| {
        let builder = Client::builder(url)
            .cache_dir(site.path("cache"))
            .mode(mode.clone());
        builder
            .shape(ShapeChoice::Rounds(rounds))
            .connect_blocking()
            .unwrap()
    };
    let clients: Vec<_> = (1..=most_rounds).map(connect).collect();
    for client in clients
        .iter()
        .cycle()
        .take_while(|_| !tally.is_over.load(Relaxed))
    {
        let index = rng.random_range(0..RECORDS);
        let value = client
            .get_index(index)
            .unwrap_or_else(|error| panic!("{mode:?}: {error}"));
        let mut seeds = 1..=tally.published.load(Relaxed);
        assert!(
            seeds.any(|seed| value == random_record(seed, index, SIZE)),
            "{mode:?} is wrong"
        );
        tally.retrievals.fetch_add(1, Relaxed);
    }
}

struct Cluster<'a> {
    site: &'a Site,
    workers: Vec<Process>,
    /// The last of `workers` is down, and waits to be added.
    has_spare: bool,
    coordinator: Process,
    tally: &'a Tally,
}

impl Cluster<'_> {
    fn health(&self, worker: usize) -> Health {
        let workers = self.site.status(&self.coordinator).workers;
        workers
            .into_iter()
            .find(|status| status.address == self.workers[worker].url)
            .unwrap()
            .health
    }

    fn live(&self) -> usize {
        self.workers.len() - usize::from(self.has_spare)
    }

    /// Faults come one at a time, so the next waits until every block has its replicas again.
    fn settle(&self) {
        wait_until("the cluster has recovered", || {
            let workers = self.site.status(&self.coordinator).workers;
            let ready: Vec<_> = workers
                .iter()
                .filter(|worker| worker.health == Health::Ready)
                .collect();
            ready.len() == self.live()
                && ready.iter().all(|worker| !worker.blocks.is_empty())
                && (0..BLOCKS).all(|block| {
                    ready
                        .iter()
                        .filter(|worker| worker.blocks.contains(&block))
                        .count()
                        == 2
                })
        });
    }

    fn wait_for_retrievals(&self, count: u64) {
        let goal = self.tally.retrievals.load(Relaxed) + count;
        wait_until("retrievals go on", || {
            self.tally.is_over.load(Relaxed) || self.tally.retrievals.load(Relaxed) >= goal
        });
    }

    fn inflict(&mut self, fault: Fault, rng: &mut SecretRng) {
        let victim = rng.random_range(0..self.live());
        match fault {
            Fault::Kill | Fault::Freeze => {
                let is_frozen = matches!(fault, Fault::Freeze);
                match is_frozen {
                    true => self.workers[victim].signal(Signal::SIGSTOP),
                    false => self.workers[victim].kill(),
                }
                wait_until("the loss is noticed", || {
                    self.health(victim) == Health::Down
                });
                self.wait_for_retrievals(5);
                match is_frozen {
                    true => self.workers[victim].signal(Signal::SIGCONT),
                    false => restart(self.site, &mut self.workers[victim]),
                }
            }
            Fault::RestartAllInTurn => (0..self.live()).for_each(|worker| {
                self.workers[worker].signal(Signal::SIGTERM);
                assert!(self.workers[worker].child.wait().unwrap().success());
                restart(self.site, &mut self.workers[worker]);
                self.site.wait_ready(&self.workers[worker], &[]);
                self.settle();
            }),
            Fault::Add => {
                restart(self.site, self.workers.last_mut().unwrap());
                self.has_spare = false;
            }
            Fault::Publish => {
                let seed = self.tally.published.fetch_add(1, Relaxed) + 1;
                publish(self.site, seed);
                wait_serving(self.site, &self.coordinator, seed);
            }
        }
        self.settle();
    }
}

fn publish(site: &Site, seed: u64) {
    let sizes = format!(
        "--random {} --record-size {SIZE} --slot-size 4096 --block-slots 32",
        RECORDS * SIZE
    );
    site.run(&format!("build --store store {sizes} --hint --seed {seed}"))
        .ok();
}

/// Ends the test for every thread when any of them ends, also by a panic.
struct EndOnDrop<'a>(&'a Tally);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

fn run(passes: usize, retrievals: u64) {
    let seed = std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (site, tally, mut rng) = (
        Site::new(),
        Tally::default(),
        SecretRng::insecure_from_seed(seed),
    );
    publish(&site, tally.published.fetch_add(1, Relaxed) + 1);
    let mut workers: Vec<_> = (0..4).map(|_| site.worker(&[])).collect();
    workers[3].kill();
    // Bodies this small put xpir and cbcpir in sessions of several parts.
    let env = [
        ("CBPIR_LIMITS__BODY_SIZE", "256KiB"),
        ("CBPIR_COORDINATOR__RETIRE_AFTER", "0s"),
    ];
    let coordinator = site.coordinator(&workers, "", &env);
    let url = coordinator.url.clone();
    let mut cluster = Cluster {
        site: &site,
        workers,
        has_spare: true,
        coordinator,
        tally: &tally,
    };

    let params = "p32:n=12,k=6,s=3,v=1".parse().unwrap();
    let cbcpir = Mode::CbcpirLeakingIndex {
        params,
        variant: Variant::Scrambled,
    };
    thread::scope(|scope| {
        let _end = EndOnDrop(&tally);
        for (mode, most_rounds) in [
            (Mode::Packed, 1),
            (Mode::Xpir, 3),
            (Mode::Simplepir, 1),
            (cbcpir, 3),
        ] {
            let (site, url, tally, rng) = (&site, &url, &tally, rng.fork());
            scope.spawn(move || {
                let _end = EndOnDrop(tally);
                retrieve(site, url, mode, most_rounds, tally, rng);
            });
        }
        let mut faults = [
            Fault::Kill,
            Fault::Freeze,
            Fault::RestartAllInTurn,
            Fault::Add,
            Fault::Publish,
        ]
        .repeat(passes);
        faults.shuffle(&mut rng);
        let between = retrievals.div_ceil(faults.len() as u64);
        for fault in faults {
            cluster.inflict(fault, &mut rng);
            cluster.wait_for_retrievals(between);
        }
    });
    let replays = cluster.coordinator.log().matches("a share failed").count();
    println!(
        "{} checked retrievals and {replays} replays",
        tally.retrievals.load(Relaxed)
    );
    assert!(tally.retrievals.load(Relaxed) >= retrievals && replays > 0);
}

#[test]
fn no_retrieval_fails_or_is_wrong_under_faults() {
    run(1, 30);
}

#[test]
#[ignore = "takes a minute; .ci/run runs it"]
fn no_retrieval_of_five_hundred_fails_or_is_wrong_under_faults() {
    run(4, 500);
}
