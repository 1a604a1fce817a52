//! What a caller can ask of a build, and what it hears back meanwhile.

use std::path::PathBuf;

/// The choices of a build that do not depend on the kind of input.
#[derive(Clone, Debug, Default)]
pub struct BuildOptions {
    /// The bytes of a slot, a multiple of 4,096. By default, about 32 KiB.
    pub slot_size: Option<u64>,
    /// The slots of a block. By default, a power of two that gives 32 to 64 blocks.
    pub block_slots: Option<u64>,
    /// Also compute the hint that `simplepir` needs.
    pub hint: bool,
    /// Keys that differ only in case are one key.
    pub ignore_case: bool,
    /// What to do when a key appears twice.
    pub duplicates: Duplicates,
    /// Publish the list of keys.
    pub list_keys: bool,
    /// A larger value makes its row or file a bad one.
    pub max_value_size: Option<u64>,
    /// Count and leave out bad rows or files, instead of failing.
    pub skip_bad_rows: bool,
    /// Where to sort. By default, a local store's own folder, or else the system's.
    pub temp_dir: Option<PathBuf>,
}

/// What to do when a key appears twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Duplicates {
    /// Fail, naming both places.
    #[default]
    Error,
    /// Keep the value that comes first in the input.
    First,
    /// Keep the value that comes last.
    Last,
    /// Give every key, repeated or not, a JSON array of its values in the order of the input.
    All,
}

/// How far a build or a verification has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub stage: Stage,
    /// The bytes of this stage that are done.
    pub done: u64,
    /// The bytes of this stage, if they are known.
    pub total: Option<u64>,
}

/// A step of a build or a verification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Waiting for `gc` to finish.
    Wait,
    /// Reading the input.
    Read,
    /// Sorting the entries.
    Sort,
    /// Writing the blocks.
    Pack,
    /// Computing the hint.
    Hint,
    /// Checking a snapshot.
    Verify,
}

impl Stage {
    /// A word or two for a progress bar.
    pub fn label(self) -> &'static str {
        match self {
            Self::Wait => "waiting for gc",
            Self::Read => "reading",
            Self::Sort => "sorting",
            Self::Pack => "packing",
            Self::Hint => "computing the hint",
            Self::Verify => "verifying",
        }
    }
}
