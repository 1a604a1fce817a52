//! The part of a scheme that runs on the client.

use std::ops::Range;

use bytes::Bytes;

use super::{SchemeError, Seed};
use crate::SecretRng;

/// What a client has of the data that were prepared for one table.
#[derive(Clone)]
pub struct Setup {
    /// The seed of the public vectors or polynomials.
    pub seed: Seed,
    /// The download for clients, such as a hint. Only decoding reads it.
    pub download: Bytes,
}

impl Setup {
    /// Fails if a `scheme` that needs a setup was given none.
    pub(super) fn required(setup: Option<Self>, scheme: &str) -> Result<Self, SchemeError> {
        setup.ok_or_else(|| SchemeError::Parameters(format!("{scheme} needs a prepared table")))
    }
}

/// One round's query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    /// What all columns share: [`Sizes::head`](super::Sizes::head) bytes.
    pub head: Vec<u8>,
    /// Every `Q_j` in order, [`Scanner::wire_bits`](super::Scanner::wire_bits) each.
    pub columns: Vec<u8>,
}

/// Makes queries. It spreads its work over rayon's pool.
pub trait Querier: Send + Sync {
    /// Asks for column `wanted` of `columns`. The secret decodes this query's answer and no other.
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>);
}

/// The key to one answer. It is used once, wiped on drop, and cannot be printed.
pub trait Secret: Send {
    /// Recovers `bytes` of the wanted column from the rows of the answer that
    /// [`Sizes::rows_of`](super::Sizes::rows_of) names for them.
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError>;
}
