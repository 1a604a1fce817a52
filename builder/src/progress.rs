//! What a build reports while it works.

/// How far a build has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// What it is doing.
    pub stage: Stage,
    /// The bytes of this stage that are done.
    pub done: u64,
    /// The bytes of this stage, if they are known.
    pub total: Option<u64>,
}

impl Progress {
    pub(crate) const WAITING: Self = Self {
        stage: Stage::Wait,
        done: 0,
        total: None,
    };
}

/// A step of a build.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Waiting for `gc` to finish.
    Wait,
    /// Reading the input.
    Read,
    /// Sorting the entries.
    Sort,
    /// Checking the snapshot that a rollback returns to.
    Verify,
    /// Writing the blocks.
    Pack,
    /// Computing what the scheme of this name needs for the table.
    Prepare(&'static str),
}

impl Stage {
    /// A word or two for a progress bar.
    pub fn label(self) -> &'static str {
        match self {
            Self::Wait => "waiting for gc",
            Self::Read => "reading",
            Self::Sort => "sorting",
            Self::Verify => "verifying",
            Self::Pack => "writing blocks",
            Self::Prepare(_) => "preparing",
        }
    }
}
