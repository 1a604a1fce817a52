//! The coordinator's figures for Prometheus. `deploy/prometheus` has alerts on them.

use std::sync::atomic::Ordering::Relaxed;

use cbpir_core::{
    DatabaseName,
    wire::{Health, Phase},
};
use cbpir_service::{Gauge, lock};

use crate::Coordinator;

impl Coordinator {
    pub(crate) fn metrics(&self) -> Vec<Gauge> {
        [
            self.of_process(),
            self.of_workers(),
            self.of_databases(),
            self.of_traffic(),
        ]
        .concat()
    }

    fn of_process(&self) -> Vec<Gauge> {
        let (budget, findings) = (self.sessions.budget(), &self.findings);
        let faults = self.cluster.inspect(|state| state.faults.len()) + findings.warnings().len();
        let mut gauges = vec![
            Gauge::count("sessions", "Open sessions", self.sessions.count() as u64),
            Gauge::count(
                "reserved_bytes",
                "Memory reserved for sessions",
                budget.reserved(),
            ),
            Gauge::count(
                "budget_bytes",
                "Memory that sessions may reserve",
                budget.limit(),
            ),
            Gauge::new(
                "queued_seconds",
                "Admitted work, on one core",
                self.sessions.queued_seconds(),
            ),
            Gauge::count(
                "download_bytes",
                "Memory reserved for downloads",
                self.outbox.reserved(),
            ),
            Gauge::count(
                "held_bytes",
                "Downloads that are held in memory",
                self.cluster.held_bytes(),
            ),
            Gauge::count(
                "faults",
                "What cannot be read or is damaged, as status lists it",
                faults as u64,
            ),
            Gauge::count(
                "checks_total",
                "Retrievals of its own that it has checked",
                findings.probes.load(Relaxed),
            ),
            Gauge::count(
                "wrong_checks_total",
                "Those whose answer was wrong",
                findings.wrong_answers.load(Relaxed),
            ),
        ];
        let quotas = lock(&self.quotas);
        gauges.extend([
            Gauge::count(
                "sealed_keys_total",
                "Keys evaluated for sealed databases",
                quotas.opened_keys,
            ),
            Gauge::count(
                "refused_sealed_keys_total",
                "Those over a client's quota",
                quotas.refused_keys,
            ),
        ]);
        gauges.extend(findings.round().map(|round| {
            Gauge::new(
                "check_round_seconds",
                "The last whole round of checks",
                round.as_secs_f64(),
            )
        }));
        gauges
    }

    fn of_workers(&self) -> Vec<Gauge> {
        let live = self.cluster.view().workers.len() as u64;
        let mut gauges = vec![Gauge::count(
            "workers",
            "Live workers that are trusted",
            live,
        )];
        self.cluster.inspect(|state| {
            for member in state.members.values() {
                let (health, address) = (member.health(), member.link.address.to_string());
                let declined = member
                    .live_report()
                    .map_or(0, |report| report.declined.len());
                let own = [
                    Gauge::count(
                        "worker_down",
                        "1 if the worker does not answer",
                        (health == Health::Down).into(),
                    ),
                    Gauge::count(
                        "worker_distrusted",
                        "1 if it is out of use for a wrong sum",
                        member.trust.is_lost().into(),
                    ),
                    Gauge::count(
                        "worker_wrong_sums_total",
                        "The times that it was caught",
                        member.trust.faults.into(),
                    ),
                    Gauge::count(
                        "worker_declined_blocks",
                        "The blocks that it cannot load",
                        declined as u64,
                    ),
                ];
                gauges.extend(own.map(|gauge| gauge.with("worker", &address)));
            }
        });
        gauges
    }

    fn of_databases(&self) -> Vec<Gauge> {
        let view = self.cluster.view();
        let mut open: Vec<_> = view
            .databases
            .iter()
            .filter(|(_, it)| !it.is_dropped())
            .map(|(&name, it)| (name, Some(it)))
            .collect();
        if open.is_empty() {
            open.push((DatabaseName::UNNAMED, None));
        }
        let mut gauges = Vec::new();
        for (name, served) in open {
            let serving = served.and_then(|it| it.in_phase(Phase::Serving));
            let status = serving.map(|placed| self.snapshot_status(name, placed));
            let figure = |of: fn(&_) -> u64| status.as_ref().map_or(0, of);
            let is_stuck = served.is_some_and(|it| it.trouble.is_some());
            let own = [
                Gauge::count(
                    "snapshot",
                    "The number of the snapshot that is served, or 0",
                    figure(|it| it.number),
                ),
                Gauge::count(
                    "snapshot_age_seconds",
                    "The time since it was published",
                    figure(|it| it.age_seconds),
                ),
                Gauge::count(
                    "changes_bytes",
                    "Its table of changes",
                    figure(|it| it.changes_bytes),
                ),
                Gauge::count(
                    "missing_blocks",
                    "Its blocks that are on no live worker",
                    figure(|it| (it.blocks - it.warm_blocks).into()),
                ),
                Gauge::count(
                    "short_blocks",
                    "Its blocks that are short of replicas",
                    figure(|it| it.short_blocks.into()),
                ),
                Gauge::count(
                    "update_stuck",
                    "1 if the newest snapshot will not load",
                    is_stuck.into(),
                ),
            ];
            let left = serving.and_then(|placed| placed.candidate.seconds_left());
            let left = left.map(|left| {
                Gauge::count(
                    "signature_seconds_left",
                    "The time until its signature expires",
                    left,
                )
            });
            gauges.extend(
                own.into_iter()
                    .chain(left)
                    .map(|gauge| in_database(gauge, name)),
            );
        }
        gauges
    }

    fn of_traffic(&self) -> Vec<Gauge> {
        let each = self
            .traffic
            .all()
            .into_iter()
            .flat_map(|((name, scheme), counts)| {
                let own = [
                    Gauge::count(
                        "lookups_total",
                        "Queries that were answered",
                        counts.lookups,
                    ),
                    Gauge::count(
                        "failed_lookups_total",
                        "Queries that the workers could not answer",
                        counts.failed,
                    ),
                    Gauge::count(
                        "received_bytes_total",
                        "The bytes of answered queries",
                        counts.received_bytes,
                    ),
                    Gauge::count(
                        "sent_bytes_total",
                        "The bytes of answers and downloads",
                        counts.sent_bytes,
                    ),
                ];
                own.map(|gauge| in_database(gauge, name).with("scheme", scheme))
            });
        each.collect()
    }
}

/// To Prometheus, a label that is left out is the same as an empty one.
fn in_database(gauge: Gauge, database: DatabaseName) -> Gauge {
    match database.as_str() {
        Some(name) => gauge.with("database", name),
        None => gauge,
    }
}
