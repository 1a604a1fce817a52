//! Finds workers that return wrong sums.
//!
//! A client never reports what it decoded, since that would say what it asked for. So the coordinator
//! retrieves from its own cluster, and compares the result with the store (`probe`). A wrong sum from
//! any worker spoils that result. Only then does it look for the one at fault (`trace`).

mod probe;
mod rota;
mod trace;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cbpir_core::DatabaseName;
use cbpir_service::{ApiError, lock};
use tokio::time::{Instant, sleep};

use self::{
    probe::Probe,
    rota::{Lane, Turn},
};
use crate::{Coordinator, cluster::OnTrial};

/// The least time between two probes of one lane, however cheap they are.
const LEAST_PAUSE: Duration = Duration::from_secs(1);

/// What the checks have found so far.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) probes: AtomicU64,
    pub(crate) wrong_answers: AtomicU64,
    /// How long each lane's last round took, or nothing if some of its probes could not run.
    rounds: Mutex<BTreeMap<Lane, Option<Duration>>>,
    /// What is wrong and is no worker's fault, by database and scheme.
    warnings: Mutex<BTreeMap<(DatabaseName, &'static str), String>>,
}

impl Findings {
    /// The time in which everything is checked once, when that is known.
    pub(crate) fn round(&self) -> Option<Duration> {
        let rounds: Option<Vec<_>> = lock(&self.rounds).values().copied().collect();
        rounds?.into_iter().max()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).values().cloned().collect()
    }

    fn note(&self, turn: &Turn, fault: Option<String>) {
        let (database, scheme) = (turn.database, turn.scheme.name());
        let Some(fault) = fault else {
            lock(&self.warnings).remove(&(database, scheme));
            return;
        };
        let warning = format!(
            "{}a check with {scheme} failed: {fault}",
            database.heading()
        );
        if lock(&self.warnings)
            .insert((database, scheme), warning)
            .is_none()
        {
            tracing::error!(
                database = database.as_str(),
                scheme,
                fault,
                "a check failed"
            );
        }
    }
}

impl Coordinator {
    /// Checks workers' sums for ever.
    pub(crate) async fn check_sums(self: &Arc<Self>) {
        if self.settings.check_share == 0.0 {
            return std::future::pending().await;
        }
        let trials = async {
            loop {
                sleep(LEAST_PAUSE).await;
                for suspect in self.cluster.due_for_trial() {
                    self.try_worker(&suspect).await;
                }
            }
        };
        tokio::join!(
            self.run_lane(Lane::Cheapest),
            self.run_lane(Lane::Others),
            trials
        );
    }

    async fn run_lane(self: &Arc<Self>, lane: Lane) {
        loop {
            let (started, turns) = (Instant::now(), self.rota(lane));
            if turns.is_empty() {
                lock(&self.findings.rounds).remove(&lane);
                sleep(LEAST_PAUSE).await;
                continue;
            }
            let mut is_whole = true;
            for turn in &turns {
                // A probe that cannot run says nothing of any sum. Its cause is shown by itself.
                let seconds = self.take_turn(turn).await.unwrap_or_else(|error| {
                    tracing::debug!(cause = error.0.detail, "a check could not run");
                    is_whole = false;
                    0.0
                });
                let share = self.settings.check_share / Lane::COUNT;
                let pause = Duration::try_from_secs_f64(seconds / share).unwrap_or(Duration::MAX);
                sleep(pause.max(LEAST_PAUSE)).await;
            }
            let round = is_whole.then(|| started.elapsed());
            lock(&self.findings.rounds).insert(lane, round);
            let view = self.cluster.view();
            lock(&self.findings.warnings)
                .retain(|&(database, _), _| view.serving(database).is_ok());
        }
    }

    /// Runs one probe, and returns the seconds of the whole cluster that it took.
    async fn take_turn(self: &Arc<Self>, turn: &Turn) -> Result<f64, ApiError> {
        let (probe, own) = Probe::new(self, turn).await?;
        let is_right = probe.is_answered_rightly(own).await?;
        self.findings.probes.fetch_add(1, Relaxed);
        let mut fault = None;
        if !is_right {
            self.findings.wrong_answers.fetch_add(1, Relaxed);
            if !trace::distrust_culprits(&probe).await? {
                let advice = "a worker may be wrong only now and then";
                fault = Some(format!(
                    "the answer was wrong, and no worker's sum was when asked again; {advice}"
                ));
            }
        }
        self.findings.note(turn, fault);
        Ok(probe.cluster_seconds())
    }

    /// Trusts `suspect` again if its sums are right for all that it holds. While that cannot be
    /// found out, as when the store is away, it stays as it is.
    async fn try_worker(self: &Arc<Self>, suspect: &OnTrial) {
        let turns = [Lane::Cheapest, Lane::Others]
            .map(|lane| self.rota(lane))
            .concat();
        let mut has_passed_any = false;
        for turn in turns.iter().filter(|turn| turn.replica == 0) {
            // That no query can be made for one table is not the worker's fault.
            let Ok((probe, _)) = Probe::new(self, turn).await else {
                continue;
            };
            match trace::try_worker(&probe, suspect).await {
                Ok(trace::Trial::Passed) => has_passed_any = true,
                Ok(trace::Trial::HoldsNothing) => {}
                Ok(trace::Trial::Failed(cause)) => {
                    return self.cluster.distrust(&suspect.worker, cause);
                }
                Err(error) => {
                    return tracing::debug!(cause = error.0.detail, "a trial could not run");
                }
            }
        }
        if has_passed_any {
            self.cluster.trust_again(&suspect.worker);
        }
    }
}
