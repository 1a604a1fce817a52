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
    /// Waiting for another command that signs with the same key.
    WaitForKey,
    /// Reading the input.
    Read,
    /// Sorting the entries.
    Sort,
    /// Sealing them.
    Seal,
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
            Self::WaitForKey => "waiting for the key",
            Self::Seal => "sealing",
            Self::Read => "reading",
            Self::Sort => "sorting",
            Self::Verify => "verifying",
            Self::Pack => "writing blocks",
            Self::Prepare(_) => "preparing",
        }
    }
}
