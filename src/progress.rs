//! A progress bar on standard error, drawn only on a terminal.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use cbpir_service::lock;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// What a bar counts.
#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Bytes,
    Items,
    Percent,
}

/// One line that shows each stage of a command in turn. Dropping it clears the line for good, even
/// if a thread of an interrupted command still reports.
#[derive(Default)]
pub(crate) struct Bar(Arc<Mutex<Line>>);

#[derive(Default)]
struct Line {
    stage: Option<(&'static str, ProgressBar)>,
    is_closed: bool,
}

impl Drop for Bar {
    fn drop(&mut self) {
        *lock(&self.0) = Line {
            stage: None,
            is_closed: true,
        };
    }
}

impl Bar {
    /// A function of a stage's label, its unit, the units done and the units in all.
    pub(crate) fn updater(&self) -> impl Fn(&'static str, Unit, u64, Option<u64>) + use<> {
        let line = self.0.clone();
        move |label, unit, done, total| {
            let Line {
                stage,
                is_closed: false,
            } = &mut *lock(&line)
            else {
                return;
            };
            stage.take_if(|(shown, _)| *shown != label);
            let (_, bar) = stage.get_or_insert_with(|| (label, start(label, unit, total)));
            bar.set_length(total.unwrap_or(done));
            bar.set_position(done);
        }
    }

    /// Takes the bar off the screen, before something else is printed.
    pub(crate) fn clear(&self) {
        lock(&self.0).stage = None;
    }

    /// Shows the progress of a build.
    pub(crate) fn for_build(&self) -> impl Fn(cbpir_builder::Progress) + use<> {
        let show = self.updater();
        move |step| show(step.stage.label(), Unit::Bytes, step.done, step.total)
    }

    /// Shows a client's progress: that of each retrieval, or of the whole `batch`.
    pub(crate) fn for_client(&self, batch: bool) -> impl Fn(cbpir_client::Progress) + use<> {
        use cbpir_client::Stage;
        let show = self.updater();
        move |progress| {
            let (label, unit) = match (progress.stage, batch) {
                (Stage::Setup, _) => ("downloading", Unit::Bytes),
                (Stage::Upload, false) => ("sending the query", Unit::Bytes),
                (Stage::Answer, false) => ("computing the answer", Unit::Percent),
                (Stage::Batch, true) => ("retrieving", Unit::Items),
                _ => return,
            };
            show(label, unit, progress.done, Some(progress.total));
        }
    }
}

fn start(label: &'static str, unit: Unit, total: Option<u64>) -> ProgressBar {
    let template = match (unit, total) {
        (Unit::Bytes, Some(_)) => "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
        (Unit::Bytes, None) => "{msg} {spinner} {bytes}",
        (Unit::Items, Some(_)) => "{msg} {wide_bar} {human_pos}/{human_len}, {eta} left",
        (Unit::Items, None) => "{msg} {spinner} {human_pos}",
        (Unit::Percent, _) => "{msg} {wide_bar} {percent}%, {elapsed}",
    };
    let style = ProgressStyle::with_template(template).expect("the templates are constant");
    let bar = ProgressBar::no_length()
        .with_style(style)
        .with_message(label);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_bar_is_cleared_and_shows_no_late_report() {
        let bar = Bar::default();
        let (line, show) = (bar.0.clone(), bar.updater());
        show("reading", Unit::Bytes, 1, None);
        assert!(lock(&line).stage.is_some());
        drop(bar);
        show("reading", Unit::Bytes, 2, None);
        assert!(lock(&line).stage.is_none());
    }
}
