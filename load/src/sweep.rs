//! Runs one after another, over schemes and rates, to find how much a cluster can take.

use std::pin::pin;

use cbpir_client::{Builder, Error};
use serde::{Serialize, Serializer};

use crate::{
    Options, Pace, Progress, Report, Section, connect, run,
    units::{number, time},
};

/// What some runs measured. It serializes to the object that `cbpir load --json` prints.
///
/// If only one run was asked for, it is shown just as that run's [`Report`] is.
#[derive(Debug)]
pub struct Sweep {
    /// Each has a run or more.
    pub(crate) series: Vec<Series>,
    /// The runs that were asked for.
    planned: usize,
    /// Why it could not go on.
    error: Option<Error>,
}

/// The runs of one scheme, slowest first.
#[derive(Debug)]
pub(crate) struct Series {
    /// The scheme as it was asked for.
    asked: &'static str,
    pub(crate) runs: Vec<Report>,
}

/// Makes the `runs` in order, each as [`run`] does. Those of one scheme should follow each other, by
/// rising rate. A mistake in any of them is an error before the first begins.
///
/// It reports what it has if `stop` is ready or a later run cannot begin. `progress` also gets the
/// number of the run, from 0.
pub async fn sweep(
    server: Builder,
    runs: Vec<Options>,
    stop: impl Future<Output = ()>,
    progress: impl Fn(usize, Progress),
) -> Result<Option<Sweep>, Error> {
    let mut stop = pin!(stop);
    tokio::select! {
        biased;
        () = &mut stop => return Ok(None),
        checked = check(&server, &runs) => checked?,
    }
    let mut sweep = Sweep {
        series: Vec::new(),
        planned: runs.len(),
        error: None,
    };
    for (number, options) in runs.into_iter().enumerate() {
        let asked = options.mode.name();
        let report = match run(server.clone(), options, &mut stop, |step| {
            progress(number, step)
        })
        .await
        {
            Ok(Some(report)) => report,
            Ok(None) => break,
            Err(error) if number == 0 => return Err(error),
            Err(error) => {
                sweep.error = Some(error);
                break;
            }
        };
        let is_last = report.interrupted;
        match sweep.series.last_mut() {
            Some(series) if series.asked == asked => series.runs.push(report),
            _ => sweep.series.push(Series {
                asked,
                runs: vec![report],
            }),
        }
        if is_last {
            break;
        }
    }
    Ok((!sweep.series.is_empty()).then_some(sweep))
}

async fn check(server: &Builder, runs: &[Options]) -> Result<(), Error> {
    runs.iter()
        .try_for_each(Options::check)
        .map_err(Error::Config)?;
    // The first scheme's first run finds its mistakes soon enough.
    for same in runs.chunk_by(|a, b| a.mode.name() == b.mode.name()).skip(1) {
        let (retriever, _) = connect(server.clone(), &same[0]).await?;
        retriever.plan().await?;
    }
    Ok(())
}

impl Series {
    /// The scheme, with what `auto` chose.
    pub(crate) fn name(&self) -> String {
        let first = &self.runs[0];
        match self.asked == first.subject.scheme {
            true => first.scheme(),
            false => format!("{} ({})", self.asked, first.scheme()),
        }
    }

    /// The run of the highest rate that was held.
    pub(crate) fn best(&self) -> Option<&Report> {
        self.runs.iter().rfind(|run| run.not_held.is_none())
    }

    /// How much the cluster took, in a sentence.
    pub(crate) fn finding(&self) -> String {
        let (name, mut runs) = (self.name(), self.runs.iter());
        let missed = runs.find_map(|run| Some((run.load(), run.not_held.as_ref()?)));
        let held = match (self.best(), &missed) {
            (Some(best), _) if matches!(best.pace, Pace::Closed { .. }) => {
                format!("{name} held {}, with {}", best.rate_in_words(), best.load())
            }
            (Some(best), None) => format!("{name} held {}, the highest rate tried", best.load()),
            (Some(best), Some(_)) => format!("{name} held {}", best.load()),
            (None, _) => format!("{name} held no load that was tried"),
        };
        match missed {
            Some((load, cause)) => format!("{held}. At {load}, {cause}."),
            None => format!("{held}."),
        }
    }
}

impl Sweep {
    pub(crate) fn runs(&self) -> impl Iterator<Item = &Report> {
        self.series.iter().flat_map(|series| &series.runs)
    }

    pub(crate) fn first(&self) -> &Report {
        &self.series[0].runs[0]
    }

    /// The run, if just one was asked for.
    pub(crate) fn only(&self) -> Option<&Report> {
        (self.planned == 1).then(|| self.first())
    }

    /// Each run with a name that tells it from the others.
    pub(crate) fn named_runs(&self) -> impl Iterator<Item = (String, &Report)> {
        self.series.iter().flat_map(|series| {
            let named = |run| (format!("{} at {}", series.name(), Report::load(run)), run);
            series.runs.iter().map(named)
        })
    }

    fn shortfall(&self) -> Option<String> {
        let (made, planned) = (self.runs().count(), self.planned);
        let cause = self.error.as_ref().map(|error| format!(": {error}"));
        let cause = cause.unwrap_or_default();
        (made < planned).then(|| format!("only {made} of {planned} runs were made{cause}"))
    }

    /// Why the sweep has failed: a run has, or one could not begin, or limits were left untested.
    pub fn failure(&self) -> Option<String> {
        if let Some(run) = self.only() {
            return run.failure();
        }
        // A wrong answer matters more than any limit.
        let failed = self.named_runs().filter_map(|(name, run)| {
            Some((run.wrong == 0, format!("{name}: {}", run.failure()?)))
        });
        let must_be_whole = self.error.is_some() || self.first().limits.are_set();
        let worst = failed
            .min_by_key(|&(is_right, _)| is_right)
            .map(|(_, it)| it);
        worst.or_else(|| self.shortfall().filter(|_| must_be_whole))
    }

    /// For each scheme, a sentence on the highest rate that it held. A single run has none.
    pub fn findings(&self) -> Vec<String> {
        let series = self.series.iter().filter(|_| self.only().is_none());
        series.map(Series::finding).collect()
    }

    /// The figures, as tables to print.
    pub fn sections(&self) -> Vec<Section> {
        match self.only() {
            Some(run) => run.sections(),
            None => vec![self.conditions(), self.results()],
        }
    }

    /// What a reader must know to take the figures rightly. The table of runs has their failures.
    pub fn warnings(&self) -> Vec<String> {
        if let Some(run) = self.only() {
            return run.warnings();
        }
        let leaks = self.series.iter().filter_map(|it| it.runs[0].leak());
        let mut all: Vec<_> = leaks.chain(self.shortfall()).collect();
        for (name, run) in self.named_runs() {
            all.extend(run.upsets().into_iter().map(|it| format!("{name}: {it}")));
        }
        let snapshot = &self.first().subject.conditions.snapshot;
        if self
            .runs()
            .any(|run| run.subject.conditions.snapshot != *snapshot)
        {
            all.push("the snapshot changed, so not all runs read the same data".into());
        }
        all
    }

    pub(crate) fn conditions(&self) -> Section {
        let first = self.first();
        let held = ("held means", first.limits.in_words(first.pace));
        Section::pairs("Conditions", first.setting().into_iter().chain([held]))
    }

    pub(crate) fn results(&self) -> Section {
        let rows = self.series.iter().flat_map(|series| {
            series.runs.iter().map(|run| {
                let times = run
                    .latency
                    .map(|it| [it.p50, it.p95, it.p99, it.max].map(time));
                let mut row = vec![series.name(), run.load(), number(run.queries_per_second)];
                row.extend(times.unwrap_or_else(|| ["-"; 4].map(String::from)));
                row.push(run.unanswered().to_string());
                row.push(if run.not_held.is_none() { "yes" } else { "NO" }.into());
                row
            })
        });
        let heading = [
            "scheme",
            "load",
            "done a second",
            "p50",
            "p95",
            "p99",
            "max",
            "failed",
            "held",
        ];
        Section::columns("Runs", &heading, rows)
    }
}

impl Serialize for Sweep {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Whole<'a> {
            planned_runs: usize,
            schemes: Vec<Scheme<'a>>,
        }
        #[derive(Serialize)]
        struct Scheme<'a> {
            scheme: &'static str,
            highest_rate: Option<f64>,
            runs: &'a [Report],
        }
        if let Some(run) = self.only() {
            return run.serialize(to);
        }
        let schemes = self.series.iter().map(|series| Scheme {
            scheme: series.asked,
            highest_rate: series.best().map(Report::rate),
            runs: &series.runs,
        });
        let whole = Whole {
            planned_runs: self.planned,
            schemes: schemes.collect(),
        };
        whole.serialize(to)
    }
}
