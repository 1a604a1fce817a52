//! Counts outcomes, in memory that does not grow with their number.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use cbpir_client::Error;
use hdrhistogram::Histogram;

use crate::{
    Options, Report,
    report::{Cause, Setup, Spread, Stages, Subject, Traffic},
    retriever::{Answer, Check, Outcome},
    timeline::Timeline,
};

/// Points on the curve of latency by percentile for each tenfold step into the tail.
const CURVE_STEPS: f64 = 24.0;

/// Times, kept to three significant digits. The sum and the longest are exact.
#[derive(Clone)]
pub(crate) struct Times {
    micros: Histogram<u64>,
    sum: Duration,
    longest: Duration,
}

impl Default for Times {
    fn default() -> Self {
        Self {
            micros: Histogram::new(3).expect("three digits are within the library's range"),
            sum: Duration::ZERO,
            longest: Duration::ZERO,
        }
    }
}

impl Times {
    pub(crate) fn record(&mut self, time: Duration) {
        let recorded = self.micros.record(time.as_micros() as u64);
        recorded.expect("the histogram grows to hold any time");
        (self.sum, self.longest) = (self.sum + time, self.longest.max(time));
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.micros
            .add(&other.micros)
            .expect("the histogram grows to hold any time");
        (self.sum, self.longest) = (self.sum + other.sum, self.longest.max(other.longest));
    }

    pub(crate) fn count(&self) -> u64 {
        self.micros.len()
    }

    pub(crate) fn spread(&self) -> Option<Spread> {
        (self.count() > 0).then(|| Spread {
            mean: self.sum.as_secs_f64() / self.count() as f64,
            p50: self.quantile(0.5),
            p95: self.quantile(0.95),
            p99: self.quantile(0.99),
            max: self.longest.as_secs_f64(),
        })
    }

    fn quantile(&self, share: f64) -> f64 {
        let time = Duration::from_micros(self.micros.value_at_quantile(share));
        time.min(self.longest).as_secs_f64()
    }

    /// Quantiles that crowd towards the tail, as far as there are times to tell them apart.
    fn curve(&self) -> Vec<(f64, f64)> {
        let steps = ((self.count() as f64).log10() * CURVE_STEPS).ceil() as u32;
        let shares = (0..=steps + 1).map(|step| 1.0 - 0.1_f64.powf(f64::from(step) / CURVE_STEPS));
        let shares = shares.filter(|_| self.count() > 0);
        shares.map(|share| (share, self.quantile(share))).collect()
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) started: u64,
    pub(crate) held_back: u64,
    pub(crate) interrupted: bool,
    elapsed: Duration,
    not_started: u64,
    abandoned: u64,
    restarts: u64,
    prepared: u64,
    wrong: u64,
    first_wrong: Option<String>,
    errors: BTreeMap<String, Cause>,
    scanned_bytes: u64,
    traffic: Traffic,
    latency: Times,
    wait: Times,
    query: Times,
    server: Times,
    decode: Times,
    timeline: Timeline,
}

impl Tally {
    /// Counts an outcome of the run that began at `start`.
    pub(crate) fn record(&mut self, outcome: Outcome, start: Instant) {
        let (at, latency) = (outcome.ended - start, outcome.ended - outcome.due);
        self.elapsed = self.elapsed.max(at);
        self.restarts += outcome.restarts;
        let is_completed = match outcome.answer {
            Ok(answer) => self.record_answer(answer, latency),
            Err(error) => {
                self.record_error(&error, latency);
                false
            }
        };
        self.timeline.record(at, is_completed.then_some(latency));
    }

    /// Returns false for a wrong one.
    fn record_answer(&mut self, answer: Answer, latency: Duration) -> bool {
        let Answer {
            stats,
            query,
            check,
        } = answer;
        self.traffic.upload_bytes += stats.upload_bytes;
        self.traffic.download_bytes += stats.download_bytes;
        self.traffic.setup_bytes += stats.setup_bytes;
        self.prepared += u64::from(query.is_none());
        match check {
            Check::Skipped => {}
            Check::Right(took) => self.decode.record(took),
            Check::Wrong(cause) => {
                self.wrong += 1;
                self.first_wrong.get_or_insert(cause);
                return false;
            }
        }
        let (query, server) = (
            query.unwrap_or_default(),
            Duration::from_secs_f64(stats.server_seconds),
        );
        self.scanned_bytes = self.scanned_bytes.saturating_add(stats.database_bytes);
        self.latency.record(latency);
        self.wait.record(latency.saturating_sub(query + server));
        self.query.record(query);
        self.server.record(server);
        true
    }

    fn record_error(&mut self, error: &Error, latency: Duration) {
        let cause = self.errors.entry(cause_of(error)).or_insert_with(|| Cause {
            count: 0,
            max_seconds: 0.0,
            example: error.to_string(),
        });
        cause.count += 1;
        cause.max_seconds = cause.max_seconds.max(latency.as_secs_f64());
    }

    /// Ends a run that counts as having taken `span` or more.
    pub(crate) fn close(&mut self, span: Duration, not_started: u64, abandoned: u64) {
        self.elapsed = self.elapsed.max(span);
        (self.not_started, self.abandoned) = (not_started, abandoned);
    }

    /// The shortest time that the cluster took over a retrieval.
    pub(crate) fn quickest_exchange(&self) -> Option<Duration> {
        (self.server.count() > 0).then(|| Duration::from_micros(self.server.micros.min()))
    }

    /// This tally as that of the warm-up.
    pub(crate) fn setup(self, hint_bytes: u64, prepared: u64, took: Duration) -> Setup {
        Setup {
            seconds: took.as_secs_f64(),
            hint_bytes,
            warm_up: self.started,
            failed: self.failed(),
            wrong: self.wrong,
            first_wrong: self.first_wrong,
            prepared,
        }
    }

    /// This tally as that of the measurement.
    pub(crate) fn report(self, options: &Options, subject: Subject, mut setup: Setup) -> Report {
        let (seconds, completed) = (self.elapsed.as_secs_f64(), self.latency.count());
        let a_second = |amount: u64| {
            if amount == 0 {
                0.0
            } else {
                amount as f64 / seconds
            }
        };
        let mut report = Report {
            subject,
            limits: options.limits,
            not_held: None,
            pace: options.pace,
            check_every: options.check_every.get(),
            seed: options.seed,
            seconds,
            interrupted: self.interrupted,
            started: self.started,
            completed,
            checked: self.decode.count() + self.wrong,
            wrong: self.wrong + setup.wrong,
            failed: self.failed(),
            first_wrong: setup.first_wrong.take().or(self.first_wrong),
            abandoned: self.abandoned,
            held_back: self.held_back,
            not_started: self.not_started,
            restarts: self.restarts,
            prepared: self.prepared,
            queries_per_second: a_second(completed),
            scanned_bytes_per_second: a_second(self.scanned_bytes),
            latency: self.latency.spread(),
            stages: Stages {
                wait: self.wait.spread(),
                query: self.query.spread(),
                server: self.server.spread(),
                decode: self.decode.spread(),
            },
            errors: self.errors,
            traffic: self.traffic,
            setup,
            timeline: self.timeline.intervals(self.elapsed),
            curve: self.latency.curve(),
        };
        report.not_held = report.why_not_held();
        report
    }

    fn failed(&self) -> u64 {
        self.errors.values().map(|cause| cause.count).sum()
    }
}

/// One of a fixed set of names, so that no server can make the list of causes grow.
fn cause_of(error: &Error) -> String {
    if let Some(serde_json::Value::String(name)) =
        error.problem().map(|kind| serde_json::json!(kind))
    {
        return name;
    }
    let name = match error {
        Error::Network { .. } => "network",
        Error::Protocol(_) => "protocol",
        Error::Plan(_) => "plan",
        _ => "client",
    };
    name.into()
}
