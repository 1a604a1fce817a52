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

/// One line that shows each stage of a command in turn. Clones share it, and the last one to go
/// clears it.
#[derive(Clone, Default)]
pub(crate) struct Bar(Arc<Mutex<Option<(&'static str, ProgressBar)>>>);

impl Bar {
    /// Shows that `done` of `total` units of the stage `label` are done.
    pub(crate) fn show(&self, label: &'static str, unit: Unit, done: u64, total: Option<u64>) {
        let mut current = lock(&self.0);
        current.take_if(|(shown, _)| *shown != label);
        let (_, bar) = current.get_or_insert_with(|| (label, start(label, unit, total)));
        bar.set_length(total.unwrap_or(done));
        bar.set_position(done);
    }

    /// Takes the bar off the screen, before something else is printed.
    pub(crate) fn clear(&self) {
        lock(&self.0).take();
    }

    /// Shows the progress of a build or a verification.
    pub(crate) fn for_store(&self) -> impl Fn(cbpir_store::Progress) + use<> {
        let bar = self.clone();
        move |step| bar.show(step.stage.label(), Unit::Bytes, step.done, step.total)
    }

    /// Shows a client's progress: that of each retrieval, or of the whole `batch`.
    pub(crate) fn for_client(&self, batch: bool) -> impl Fn(cbpir_client::Progress) + use<> {
        use cbpir_client::Stage;
        let bar = self.clone();
        move |progress| {
            let (label, unit) = match (progress.stage, batch) {
                (Stage::Setup, _) => ("downloading", Unit::Bytes),
                (Stage::Upload, false) => ("sending the query", Unit::Bytes),
                (Stage::Answer, false) => ("computing the answer", Unit::Percent),
                (Stage::Batch, true) => ("retrieving", Unit::Items),
                _ => return,
            };
            bar.show(label, unit, progress.done, Some(progress.total));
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
