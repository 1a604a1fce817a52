//! What a run measured. Times are in seconds.

use std::collections::BTreeMap;

use cbpir_core::{
    Kernels,
    plan::{Capacity, Plan},
};
use serde::Serialize;

use crate::{Limits, Options, Pace, conditions::Conditions};

/// What a run measured. It serializes to the object that `cbpir load --json` prints.
///
/// Each retrieval that started is completed, wrong, failed or abandoned.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// What was measured.
    #[serde(flatten)]
    pub(crate) subject: Subject,
    /// When retrievals started.
    #[serde(flatten)]
    pub(crate) pace: Pace,
    /// What the run had to stay within.
    #[serde(flatten)]
    pub(crate) limits: Limits,
    /// Why the cluster did not hold this load, unless it did.
    pub(crate) not_held: Option<String>,
    /// One answer in this many was checked.
    pub(crate) check_every: u64,
    /// The seed that records were compared with.
    pub(crate) seed: Option<u64>,
    /// From the first start to the last answer, or to the end of the schedule if that is later.
    pub(crate) seconds: f64,
    /// Whether the run was stopped early.
    pub(crate) interrupted: bool,
    /// The retrievals that started.
    pub(crate) started: u64,
    /// Those whose answer came whole and was not found wrong.
    pub(crate) completed: u64,
    /// The answers that were decoded and checked.
    pub(crate) checked: u64,
    /// The answers found wrong, with those of the warm-up.
    pub(crate) wrong: u64,
    /// What was wrong with the first of them.
    pub(crate) first_wrong: Option<String>,
    /// The retrievals that ended in one of the [`errors`](Self::errors).
    pub(crate) failed: u64,
    /// Those that were under way when the run was stopped.
    pub(crate) abandoned: u64,
    /// Those of an open loop that started late, because all places were taken.
    pub(crate) held_back: u64,
    /// Those of an open loop that fell due, and had no place by the end.
    pub(crate) not_started: u64,
    /// How often a retrieval started again because the snapshot or the cluster had changed.
    pub(crate) restarts: u64,
    /// The answers to queries that were made beforehand.
    pub(crate) prepared: u64,
    /// Completed retrievals a second.
    pub(crate) queries_per_second: f64,
    /// The same times the size of the database, all of which each retrieval scans.
    pub(crate) scanned_bytes_per_second: f64,
    /// From when a completed retrieval was due to the last byte of its answer.
    pub(crate) latency: Option<Spread>,
    /// Where the time went.
    pub(crate) stages: Stages,
    /// The failures, by the name of their cause.
    pub(crate) errors: BTreeMap<String, Cause>,
    /// The bytes moved.
    pub(crate) traffic: Traffic,
    /// What happened before the clock started.
    pub(crate) setup: Setup,
    /// The run from start to end.
    pub(crate) timeline: Vec<Interval>,
    /// Shares of the completed retrievals, each with the latency that it stayed within.
    #[serde(skip)]
    pub(crate) curve: Vec<(f64, f64)>,
}

impl Report {
    /// Why the run has failed, if an answer was wrong, none came, or it broke one of its [`Limits`].
    pub fn failure(&self) -> Option<String> {
        if let Some(cause) = &self.first_wrong {
            return Some(format!("wrong answers: {}; the first: {cause}", self.wrong));
        }
        let commonest = self.errors.values().max_by_key(|cause| cause.count);
        match commonest {
            _ if self.completed > 0 => self.breach(),
            Some(cause) => Some(format!("no retrieval completed: {}", cause.example)),
            None => Some("no retrieval completed".into()),
        }
    }

    /// The retrievals a second that it offered. A closed loop offers as many as complete.
    pub(crate) fn rate(&self) -> f64 {
        match self.pace {
            Pace::Open { rate, .. } => rate,
            Pace::Closed { .. } => self.queries_per_second,
        }
    }
}

/// The cluster, the database and the plan, as they were when the run began.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Subject {
    /// When and from where it was measured.
    #[serde(flatten)]
    pub(crate) conditions: Conditions,
    /// The scheme's name.
    pub(crate) scheme: &'static str,
    /// CB-cPIR's field and code.
    pub(crate) params: Option<String>,
    /// CB-cPIR's variant on one cluster.
    pub(crate) variant: Option<String>,
    /// Whether the scheme hides the wanted entry from each operator.
    pub(crate) private: bool,
    /// The slots in a group.
    pub(crate) group: u64,
    /// The columns of each round.
    pub(crate) dims: Vec<u64>,
    /// The bytes of the snapshot.
    pub(crate) database_bytes: u64,
    /// The bytes of a slot.
    pub(crate) slot_size: u64,
    /// The live workers.
    pub(crate) workers: u32,
    /// Their compute threads.
    pub(crate) threads: u32,
    /// The slowest kernels among them.
    pub(crate) kernels: Kernels,
    /// The keys of each lookup.
    pub(crate) keys: u64,
}

impl Subject {
    pub(crate) fn new(
        plan: &Plan,
        capacity: &Capacity,
        options: &Options,
        conditions: Conditions,
    ) -> Self {
        let mode = &options.mode;
        Self {
            conditions,
            scheme: plan.scheme().name(),
            params: mode.params().map(|params| params.to_string()),
            variant: mode.variant().map(|variant| variant.to_string()),
            private: mode.is_private(),
            group: plan.shape().group,
            dims: plan.shape().dims.clone(),
            database_bytes: plan.layout().bytes(),
            slot_size: plan.layout().slot_size(),
            workers: capacity.workers,
            threads: capacity.threads,
            kernels: capacity.kernels,
            keys: options.keys.get(),
        }
    }
}

/// Some times. The percentiles are right to one part in a thousand, or to a microsecond.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Spread {
    /// The mean.
    pub(crate) mean: f64,
    /// The median.
    pub(crate) p50: f64,
    /// The 95th percentile.
    pub(crate) p95: f64,
    /// The 99th percentile.
    pub(crate) p99: f64,
    /// The longest.
    pub(crate) max: f64,
}

/// The time of completed retrievals by stage. The first three add up to the latency.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Stages {
    /// Waiting to start, and any tries on a snapshot that had gone.
    pub(crate) wait: Option<Spread>,
    /// Making the query, which counts as no time if that was done beforehand.
    pub(crate) query: Option<Spread>,
    /// Waiting for the cluster, with the transfers.
    pub(crate) server: Option<Spread>,
    /// Decoding and checking, for the answers that were checked.
    pub(crate) decode: Option<Spread>,
}

/// The failures of one kind.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Cause {
    /// How many there were.
    pub(crate) count: u64,
    /// The longest that one took to fail.
    pub(crate) max_seconds: f64,
    /// The message of the first.
    pub(crate) example: String,
}

/// The matrices of the retrievals that were answered, without HTTP and field names.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Traffic {
    /// The queries.
    pub(crate) upload_bytes: u64,
    /// The answers.
    pub(crate) download_bytes: u64,
    /// The masks or hints of tables that were published during the run.
    pub(crate) setup_bytes: u64,
}

/// What happened before the clock started.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Setup {
    /// The time for all of it.
    pub(crate) seconds: f64,
    /// The size of the mask or the hint that was downloaded or found in the cache, if the scheme needs one.
    pub(crate) hint_bytes: u64,
    /// The retrievals of the warm-up.
    pub(crate) warm_up: u64,
    /// Those that ended in an error.
    pub(crate) failed: u64,
    /// Those whose answer was wrong.
    pub(crate) wrong: u64,
    /// The queries that were made for the run.
    pub(crate) prepared: u64,
    #[serde(skip)]
    pub(crate) first_wrong: Option<String>,
}

/// The retrievals that ended within a stretch of the run.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Interval {
    /// When the stretch begins.
    pub(crate) start: f64,
    /// When it ends.
    pub(crate) end: f64,
    /// Those that completed.
    pub(crate) completed: u64,
    /// Those that failed or were wrong.
    pub(crate) failed: u64,
    /// The latency of the completed ones.
    pub(crate) latency: Option<Spread>,
}
