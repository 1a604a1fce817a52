//! What a client reports while it works.

/// A step of a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Something that the client keeps is being downloaded, such as an index. The unit is bytes.
    Setup,
    /// The query is being sent. The unit is bytes.
    Upload,
    /// The cluster is computing and the answer is being fetched. The unit is thousandths.
    Answer,
    /// A batch is under way. The unit is lookups, and the other stages interleave.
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
