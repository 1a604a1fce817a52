//! Every message under `/v1`. `docs/protocol.md` describes the routes that carry them.
//!
//! Bodies are MessagePack maps (see [`crate::msgpack`]) and errors are JSON. Readers skip fields
//! that they do not know.

pub mod cluster;
mod envelope;
mod problem;
mod retrieval;
mod status;

pub use envelope::check_envelope;
pub use problem::{Problem, ProblemKind};
pub use retrieval::{
    AnswerPart, Evaluate, Evaluation, Info, Open, Opened, Pending, QueryPart, Retrieve, SavedQuery,
    SnapshotInfo, entity_tag,
};
pub use status::{Health, Phase, SnapshotStatus, Status, WorkerStatus};

/// The media type of every message.
pub const MSGPACK: &str = "application/msgpack";

/// The media type of every error.
pub const PROBLEM_JSON: &str = "application/problem+json";

/// The header that is equal on all requests of one retrieval, for a load balancer to hash on.
pub const AFFINITY_HEADER: &str = "cbpir-affinity";

/// The header that ties together the log lines of one request on all processes.
pub const REQUEST_ID_HEADER: &str = "x-request-id";

/// The bytes that a body may take beyond its matrices, for field names and later additions.
pub const ENVELOPE_BYTES: u64 = 4096;
