//! A report in words, which the terminal and the page share.

use bytesize::ByteSize;

use crate::{
    Pace, Report,
    conditions::Generator,
    report::Spread,
    units::{number, speed, time},
};

/// A table of a report's figures. Its cells may hold a server's text.
#[derive(Clone, Debug)]
pub struct Section {
    /// What it shows.
    pub(crate) title: &'static str,
    /// Whether the first row names the columns.
    pub(crate) has_heading: bool,
    /// The rows, each led by its name. The first may name the columns.
    pub rows: Vec<Vec<String>>,
}

impl Section {
    pub(crate) fn pairs(
        title: &'static str,
        pairs: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Self {
        let rows = pairs
            .into_iter()
            .map(|(name, value)| vec![name.into(), value]);
        Self {
            title,
            has_heading: false,
            rows: rows.collect(),
        }
    }

    pub(crate) fn columns(
        title: &'static str,
        heading: &[&str],
        rows: impl Iterator<Item = Vec<String>>,
    ) -> Self {
        let heading = heading.iter().map(ToString::to_string).collect();
        Self {
            title,
            has_heading: true,
            rows: [heading].into_iter().chain(rows).collect(),
        }
    }
}

impl Report {
    /// The figures, as tables to print.
    pub fn sections(&self) -> Vec<Section> {
        let all = [
            self.conditions(),
            self.results(),
            self.times(),
            self.causes(),
        ];
        all.into_iter()
            .filter(|section| section.rows.len() > 1)
            .collect()
    }

    /// What a reader must know to take the figures rightly.
    pub fn warnings(&self) -> Vec<String> {
        let mut all: Vec<_> = self.leak().into_iter().collect();
        let counts = [
            (self.failed, "failed, which the latency leaves out"),
            (
                self.not_started,
                "fell due and never started, so the latency is understated",
            ),
            (
                self.held_back,
                "had to wait for a place in flight, which counts as latency",
            ),
        ];
        for (count, fate) in counts.into_iter().filter(|(count, _)| *count > 0) {
            all.push(format!("{count} of the retrievals {fate}"));
        }
        all.extend(self.upsets());
        all
    }

    pub(crate) fn leak(&self) -> Option<String> {
        let scheme = self.subject.scheme;
        (!self.subject.private).then(|| {
            format!(
                "{scheme} on one cluster is NOT private: the operator can read which entry a \
                 query asks for"
            )
        })
    }

    /// What kept the run from going as it was meant to, other than the load itself.
    pub(crate) fn upsets(&self) -> Vec<String> {
        let mut all = Vec::new();
        if self.interrupted {
            let count = self.abandoned;
            all.push(format!(
                "the run was stopped early, with {count} in flight, which the latency leaves out"
            ));
        }
        if let count @ 1.. = self.restarts {
            all.push(format!(
                "the snapshot or the cluster changed, and {count} of the tries began again"
            ));
        }
        let (prepared, answered) = (
            self.prepared,
            self.completed + self.wrong - self.setup.wrong,
        );
        if self.setup.prepared > 0 && prepared < answered {
            all.push(format!(
                "prepared queries covered {prepared} of {answered} answers; the others were made \
                 on the clock"
            ));
        }
        all
    }

    pub(crate) fn scheme(&self) -> String {
        let details = [&self.subject.params, &self.subject.variant]
            .into_iter()
            .flatten();
        details.fold(self.subject.scheme.into(), |text, detail| {
            format!("{text} {detail}")
        })
    }

    /// How hard the run pushed, in a few words.
    pub(crate) fn load(&self) -> String {
        match self.pace {
            Pace::Closed { concurrency } => format!("{concurrency} at once"),
            Pace::Open { rate, .. } => format!("{rate} a second"),
        }
    }

    /// The rate as it was asked for, or else as it was measured.
    pub(crate) fn rate_in_words(&self) -> String {
        match self.pace {
            Pace::Closed { .. } => format!("{} a second", number(self.rate())),
            Pace::Open { .. } => self.load(),
        }
    }

    /// The conditions that do not depend on the scheme or the load.
    pub(crate) fn setting(&self) -> Vec<(&'static str, String)> {
        let (subject, conditions) = (&self.subject, &self.subject.conditions);
        let Generator {
            version,
            processor,
            threads,
            kernels,
        } = &conditions.generator;
        let [database, slot] = [subject.database_bytes, subject.slot_size].map(ByteSize);
        let workers = format!(
            "{}, with {} threads in all and {} kernels",
            subject.workers, subject.threads, subject.kernels
        );
        let generator =
            format!("cbpir {version} on {processor}, with {threads} threads and {kernels} kernels");
        let sample = match self.check_every {
            1 => "every answer".into(),
            every => format!("1 answer in {every}"),
        };
        let against = self.seed.map(|seed| format!(" and against seed {seed}"));
        vec![
            ("date", conditions.date.clone()),
            ("url", conditions.url.clone()),
            ("snapshot", conditions.snapshot.clone()),
            ("database", format!("{database} in slots of {slot}")),
            ("workers", workers),
            ("keys", format!("{} in each lookup", subject.keys)),
            ("generator", generator),
            (
                "checks",
                format!("{sample}, by checksum{}", against.unwrap_or_default()),
            ),
        ]
    }

    fn conditions(&self) -> Section {
        let (subject, setup) = (&self.subject, &self.setup);
        let privacy = if subject.private {
            "private"
        } else {
            "NOT private"
        };
        let dims: Vec<_> = subject.dims.iter().map(u64::to_string).collect();
        let pace = match self.pace {
            Pace::Closed { concurrency } => format!("closed loop, {concurrency} at once"),
            Pace::Open {
                rate,
                max_in_flight,
            } => {
                format!("open loop, {rate} a second, at most {max_in_flight} in flight")
            }
        };
        let rows = [
            ("scheme", format!("{}, {privacy}", self.scheme())),
            (
                "shape",
                format!("{} in groups of {}", dims.join(" × "), subject.group),
            ),
            ("load", pace),
            (
                "setup",
                format!(
                    "{}, with a warm-up of {}",
                    time(setup.seconds),
                    setup.warm_up
                ),
            ),
        ];
        let extras = [
            (setup.hint_bytes > 0).then(|| ("download", ByteSize(setup.hint_bytes).to_string())),
            (setup.prepared > 0).then(|| {
                (
                    "prepared",
                    format!("{} made, {} answered", setup.prepared, self.prepared),
                )
            }),
        ];
        Section::pairs(
            "Conditions",
            self.setting()
                .into_iter()
                .chain(rows)
                .chain(extras.into_iter().flatten()),
        )
    }

    fn results(&self) -> Section {
        let moved = |bytes| {
            format!(
                "{}, {}",
                ByteSize(bytes),
                speed(bytes as f64 / self.seconds)
            )
        };
        let hints = self.traffic.setup_bytes;
        let rows = [
            (
                "completed",
                format!(
                    "{} in {}, {} checked",
                    self.completed,
                    time(self.seconds),
                    self.checked
                ),
            ),
            ("wrong", self.wrong.to_string()),
            ("failed", self.failed.to_string()),
            (
                "queries",
                format!("{} a second", number(self.queries_per_second)),
            ),
            ("scanned", speed(self.scanned_bytes_per_second)),
            ("sent", moved(self.traffic.upload_bytes)),
            ("received", moved(self.traffic.download_bytes)),
        ];
        let hints = (hints > 0).then(|| ("new downloads", ByteSize(hints).to_string()));
        let held = self.limits.are_set().then(|| match &self.not_held {
            Some(cause) => ("held", format!("NO: {cause}")),
            None => ("held", format!("yes: {}", self.limits.in_words(self.pace))),
        });
        Section::pairs("Results", rows.into_iter().chain(hints).chain(held))
    }

    fn times(&self) -> Section {
        let all = [
            ("latency", self.latency),
            ("wait", self.stages.wait),
            ("query", self.stages.query),
            ("server", self.stages.server),
            ("decode", self.stages.decode),
        ];
        let rows = all.into_iter().filter_map(|(name, spread)| {
            let Spread {
                mean,
                p50,
                p95,
                p99,
                max,
            } = spread?;
            Some(
                [name.into()]
                    .into_iter()
                    .chain([mean, p50, p95, p99, max].map(time))
                    .collect(),
            )
        });
        Section::columns(
            "Time by stage",
            &["time", "mean", "p50", "p95", "p99", "max"],
            rows,
        )
    }

    fn causes(&self) -> Section {
        let rows = self.errors.iter().map(|(name, cause)| {
            vec![
                name.clone(),
                cause.count.to_string(),
                time(cause.max_seconds),
                cause.example.clone(),
            ]
        });
        Section::columns(
            "Errors by cause",
            &["error", "count", "longest", "example"],
            rows,
        )
    }
}
