//! The choices that every client offers.

use std::{num::NonZeroUsize, time::Duration};

use crate::{
    Mode,
    keys::PublicKey,
    plan::{Planner, ShapeChoice},
};

/// What the user has chosen. `cbpir_client::Builder` explains each choice.
#[derive(Clone, Debug)]
pub struct Options {
    /// The scheme.
    pub mode: Mode,
    /// The rounds or the dimensions.
    pub shape: ShapeChoice,
    /// The key that every snapshot must be signed with.
    pub trust: Option<PublicKey>,
    /// The time for one request.
    pub timeout: Duration,
    /// How long to keep asking a busy server.
    pub patience: Duration,
    /// How old the client's knowledge of the served snapshot may be when a lookup starts.
    pub max_age: Duration,
    /// Whether connections stay open after a lookup.
    pub keep_alive: bool,
    /// The lookups that a download is expected to serve.
    pub expected_queries: u64,
    /// The link's speed, in bytes a second.
    pub bandwidth: u64,
    /// The most that one retrieval or download may move, or one batch may hold.
    pub max_bytes: u64,
    /// The lookups of a batch that are on the network at once.
    pub concurrency: NonZeroUsize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            shape: ShapeChoice::Best,
            trust: None,
            timeout: Duration::from_secs(120),
            patience: Duration::from_secs(60),
            max_age: Duration::from_secs(1),
            keep_alive: false,
            expected_queries: 1,
            bandwidth: Planner::DEFAULT_BANDWIDTH,
            max_bytes: Planner::DEFAULT_MAX_BYTES,
            concurrency: const { NonZeroUsize::new(4).unwrap() },
        }
    }
}
