//! Checked lookups while processes are killed, frozen, restarted and added, data change, objects are
//! damaged and a worker lies. `FAULT_SEED` picks another order of events, and `FAULT_LOOKUPS` sets
//! the length of the long run.

mod truth;

use std::{
    sync::atomic::Ordering::SeqCst,
    thread,
    time::{Duration, Instant},
};

use cbpir_client::{Mode, ShapeChoice, Variant};
use cbpir_core::{
    SecretRng,
    wire::{Health, Phase},
};
use nix::sys::signal::Signal;
use rand::{RngExt, seq::SliceRandom};
use serde_json::Value;

use self::truth::{EndOnDrop, Truth, random_key};
use crate::{
    checks::CHECKING,
    damage::flip_a_byte,
    harness::{Env, Process, Site, wait_until},
    liar::{Liar, Lies},
    lists::{List, numbered},
    updates::wait_serving,
    workers::restart,
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    RestartAllInTurn,
    Add,
    Update,
    Build,
    RestartCoordinator,
    CompactAndCollect,
    DamageServedObjects,
    DamageAnUpdate,
    Lie,
}

use Fault::*;

const COMMON: [Fault; 6] = [Kill, Freeze, RestartAllInTurn, Add, Update, Build];
const RARE: [Fault; 5] = [
    RestartCoordinator,
    CompactAndCollect,
    DamageServedObjects,
    DamageAnUpdate,
    Lie,
];

struct Cluster<'a> {
    site: &'a Site,
    /// The first is reached through `liar`.
    workers: Vec<Process>,
    liar: Liar,
    /// The last of `workers` is down, and waits to be added.
    has_spare: bool,
    coordinator: Process,
    env: Env<'a>,
    truth: &'a Truth,
    /// The summary of the last command that published.
    newest: Value,
    longest_lie: Duration,
}

impl Cluster<'_> {
    fn wait_for_health(&self, worker: usize, health: Health) {
        let url = match worker {
            0 => &self.liar.url,
            _ => &self.workers[worker].url,
        };
        wait_until("the coordinator has noticed", || {
            self.site.health(&self.coordinator, url) == health
        });
    }

    fn live(&self) -> usize {
        self.workers.len() - usize::from(self.has_spare)
    }

    /// Faults come one at a time, so the next waits until every block has its two replicas again.
    fn settle(&self) {
        let number = self.newest["number"].as_u64().unwrap();
        wait_serving(self.site, &self.coordinator, number);
        wait_until("the cluster has recovered", || {
            let mut status = self.site.status(&self.coordinator);
            status.workers.retain(|it| it.health == Health::Ready);
            status.snapshots.retain(|it| it.phase == Phase::Serving);
            let holders = |block| {
                let workers = status.workers.iter();
                workers.filter(|it| it.blocks.contains(&block)).count()
            };
            status.workers.len() == self.live()
                && status.workers.iter().all(|it| !it.blocks.is_empty())
                && (0..status.snapshots[0].blocks).all(|block| holders(block) == 2)
        });
    }

    fn wait_for_lookups(&self, count: u64) {
        let goal = self.truth.checked.load(SeqCst) + count;
        wait_until("lookups go on", || {
            self.truth.is_over.load(SeqCst) || self.truth.checked.load(SeqCst) >= goal
        });
    }

    fn update(&self, rng: &mut SecretRng) -> Value {
        let value = rng.random::<u64>().to_string();
        let changes: List = (0..8).map(|_| (random_key(rng), value.clone())).collect();
        let mut deleted = vec![random_key(rng), random_key(rng)];
        deleted.retain(|key| !changes.contains_key(key));
        let mut entries = self.truth.newest();
        entries.extend(changes.clone());
        entries.retain(|key, _| !deleted.contains(key));
        let deleted: Vec<_> = deleted.iter().map(String::as_str).collect();
        (self.truth).publish(entries, |_| self.site.update(&changes, &deleted, ""))
    }

    fn inflict(&mut self, fault: Fault, rng: &mut SecretRng) {
        let (site, truth, victim) = (self.site, self.truth, rng.random_range(0..self.live()));
        match fault {
            Kill => {
                self.workers[victim].kill();
                self.wait_for_health(victim, Health::Down);
                self.wait_for_lookups(5);
                restart(site, &mut self.workers[victim]);
            }
            Freeze => self.workers[victim].while_frozen(|| {
                self.wait_for_health(victim, Health::Down);
                self.wait_for_lookups(5);
            }),
            RestartAllInTurn => (0..self.live()).for_each(|worker| {
                self.workers[worker].signal(Signal::SIGTERM);
                assert!(self.workers[worker].child.wait().unwrap().success());
                restart(site, &mut self.workers[worker]);
                site.wait_ready(&self.workers[worker], &[]);
                self.settle();
            }),
            Add => {
                restart(site, self.workers.last_mut().unwrap());
                self.has_spare = false;
                site.wait_ready(self.workers.last().unwrap(), &[]);
            }
            Update => self.newest = self.update(rng),
            Build => self.newest = build(site, truth, rng),
            RestartCoordinator => truth.outages.during(|| {
                self.coordinator.kill();
                let address = self.coordinator.address();
                self.coordinator = coordinator(site, &self.workers, &self.liar, address, self.env);
            }),
            CompactAndCollect => {
                self.newest = truth.publish(truth.newest(), |_| site.publish("compact"));
                site.publish(&format!("gc --grace 0s --url {}", self.coordinator.url));
            }
            DamageServedObjects => {
                let table = site.newest_table(&self.newest);
                let files =
                    [table.blocks[0], table.index.unwrap().blob.hash].map(|it| site.blob(it));
                files.iter().for_each(|file| flip_a_byte(file));
                self.wait_for_lookups(20);
                files.iter().for_each(|file| flip_a_byte(file));
            }
            DamageAnUpdate => {
                let entries = truth.newest();
                self.coordinator.while_frozen(|| {
                    let table = site.newest_table(&self.update(rng));
                    flip_a_byte(&site.blob(table.blocks[0]));
                });
                site.wait_for_warning(&self.coordinator, "cannot be served");
                self.wait_for_lookups(5);
                self.newest = truth.publish(entries, |_| site.publish("rollback"));
            }
            Lie => {
                let started = Instant::now();
                truth.lies.during(|| {
                    self.liar.lie(Lies::Always);
                    self.wait_for_health(0, Health::Distrusted);
                });
                self.longest_lie = self.longest_lie.max(started.elapsed());
                self.wait_for_lookups(20);
                self.liar.lie(Lies::Never);
            }
        }
        self.settle();
    }
}

fn build(site: &Site, truth: &Truth, rng: &mut SecretRng) -> Value {
    let entries = numbered(480, &format!("{:0>900}", rng.random::<u64>()));
    let flags = "--slot-size 4096 --block-slots 16 --hint";
    truth.publish(entries, |entries| site.build(entries, flags))
}

fn coordinator(site: &Site, workers: &[Process], liar: &Liar, listen: &str, env: Env) -> Process {
    let flags = format!("--worker {} --listen {listen}", liar.url);
    site.coordinator(&workers[1..], &flags, env)
}

fn number_in(variable: &str) -> Option<u64> {
    Some(std::env::var(variable).ok()?.parse().unwrap())
}

/// Each of the `schemes` has a client for every number of rounds up to its own.
fn run(schemes: &[(Mode, usize)], mut faults: Vec<Fault>, lookups: u64, env: Env) {
    let rng = &mut SecretRng::insecure_from_seed(number_in("FAULT_SEED").unwrap_or(1));
    let (site, truth) = (&Site::new(), &Truth::default());
    let newest = build(site, truth, rng);
    let mut workers: Vec<_> = (0..4).map(|_| site.worker(&[])).collect();
    workers[3].kill();
    let liar = Liar::before(&workers[0]);
    let mut cluster = Cluster {
        coordinator: coordinator(site, &workers, &liar, "127.0.0.1:0", env),
        site,
        workers,
        liar,
        has_spare: true,
        env,
        truth,
        newest,
        longest_lie: Duration::ZERO,
    };
    cluster.settle();
    thread::scope(|scope| {
        let _end = EndOnDrop(truth);
        for (mode, most_rounds) in schemes {
            let connect = |rounds| {
                let client = site.client(&cluster.coordinator).mode(mode.clone());
                let client = client.shape(ShapeChoice::Rounds(rounds));
                client.connect_blocking().unwrap()
            };
            let (clients, rng) = (Vec::from_iter((1..=*most_rounds).map(connect)), rng.fork());
            scope.spawn(move || {
                let _end = EndOnDrop(truth);
                truth.check(&clients, rng);
            });
        }
        faults.shuffle(rng);
        for (done, &fault) in (1..).zip(&faults) {
            assert!(!truth.is_over.load(SeqCst));
            cluster.inflict(fault, rng);
            let due = lookups * done / faults.len() as u64;
            cluster.wait_for_lookups(due.saturating_sub(truth.checked.load(SeqCst)).max(3));
        }
    });
    let [checked, outages, lies] = [
        &truth.checked,
        &truth.outages.failures,
        &truth.lies.failures,
    ]
    .map(|it| it.load(SeqCst));
    println!(
        "{checked} checked lookups under {} faults; {outages} more failed with no coordinator up, and \
         {lies} before a liar was found, which took at most {:.1?}",
        faults.len(),
        cluster.longest_lie
    );
    assert!(checked >= lookups);
}

/// Bodies this small put xpir and cbcpir in sessions of several parts.
const SMALL_BODIES: (&str, &str) = ("CBPIR_LIMITS__BODY_SIZE", "256KiB");
const PRIVATE: [(Mode, usize); 3] = [(Mode::Packed, 1), (Mode::Simplepir, 1), (Mode::Xpir, 3)];

#[test]
fn no_lookup_fails_or_is_wrong_while_workers_and_snapshots_come_and_go() {
    let params = "p32:n=12,k=6,s=3,v=1".parse().unwrap();
    let variant = Variant::Scrambled;
    let cbcpir = (Mode::CbcpirLeakingIndex { params, variant }, 3);
    let env = [SMALL_BODIES, ("CBPIR_COORDINATOR__RETIRE_AFTER", "0s")];
    run(&[&PRIVATE[..], &[cbcpir]].concat(), COMMON.into(), 30, &env);
}

#[test]
#[ignore = "takes a minute; .ci/run runs it"]
fn no_lookup_of_the_long_run_is_wrong_under_any_fault() {
    let lookups = number_in("FAULT_LOOKUPS").unwrap_or(500);
    let passes = lookups.div_ceil(10_000) as usize;
    let faults = [&COMMON[..], &RARE, &[Update, Update]].concat();
    run(&PRIVATE, faults.repeat(passes), lookups, &[CHECKING]);
}
