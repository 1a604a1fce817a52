//! What a client reports while it works.

use std::{fmt, sync::Arc};

/// A step of a retrieval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// An index, a key list or a hint is being downloaded. The unit is bytes.
    Setup,
    /// The query is being sent. The unit is bytes.
    Upload,
    /// The cluster is computing and the answer is being fetched. The unit is thousandths.
    Answer,
    /// A batch is under way. The unit is retrievals, and the other stages interleave.
    Batch,
}

/// How far a [`Stage`] has come. It depends on public facts alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The step.
    pub stage: Stage,
    /// The units done.
    pub done: u64,
    /// The units in all.
    pub total: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Reporter(pub(crate) Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl fmt::Debug for Reporter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

impl Reporter {
    pub(crate) fn report(&self, stage: Stage, done: u64, total: u64) {
        if let Some(report) = &self.0 {
            report(Progress { stage, done, total });
        }
    }
}
