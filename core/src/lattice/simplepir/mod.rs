//! SimplePIR: plain LWE modulo 2³², with a hint that the client downloads once.
//!
//! A column's bytes are read as `i8`. With a uniform secret s, noise e_j and Δ = 2²⁴,
//!
//! ```text
//! Q_j       = ⟨a_j, s⟩ + e_j + Δ·[j is wanted]
//! answer[r] = Σ_j X^j[r]·Q_j
//! hint[r]   = Σ_j X^j[r]·a_j
//! ```
//!
//! so `answer[r] − ⟨hint[r], s⟩` is Δ times the wanted byte, plus noise. Queries, partial sums,
//! answers and the hint are all little-endian 32-bit words.

mod client;
mod hint;
mod kernel;
mod server;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use hint::{HintBuilder, hint_bytes};
pub(super) use kernel::dot;

use super::{MAX_FAILURE_LOG2, Seed, noise, stream::Stream};
use crate::{
    Layout, Round, Shape, Simd,
    scheme::{Querier, Server, Sizes},
};

/// The LWE dimension n.
pub(super) const DIMENSION: usize = 1088;
/// The parameter of the centred binomial noise.
const ETA: u32 = 256;
/// What a plaintext byte is scaled by.
pub(super) const DELTA: u32 = 1 << 24;
const WORD: usize = size_of::<u32>();

const SIZES: Sizes = Sizes {
    row_bits: 8,
    head: 0,
    query_column: WORD,
    prepared_column: WORD,
    sum_row: WORD,
    answer_row: WORD,
    row_tile: 4096,
    shared_jobs: 8,
    derived_ratio: 0,
};

/// The half that runs on the cluster.
pub fn server() -> Arc<dyn Server> {
    Arc::new(server::SimplePir(Simd::current()))
}

/// The half that runs on the client, for the `hint` that a [`HintBuilder`] made from this `seed`.
pub fn querier(seed: Seed, hint: Arc<dyn AsRef<[u8]> + Send + Sync>) -> Box<dyn Querier> {
    Box::new(client::Client::new(&seed, hint))
}

/// Bounds log₂ of the probability that any byte of the answer decodes wrongly, whatever the data.
pub(super) fn failure_log2(rounds: &[Round]) -> f64 {
    noise::union_log2(rounds, |round| {
        let variance = answer_variance(round.columns);
        noise::tail_log2(round.rows as f64, variance, f64::from(DELTA / 2))
    })
}

/// The allowed shape with the least traffic a query, and of those the one with the smallest hint.
///
/// There is none if even whole blocks make too many columns.
pub fn best_shape(layout: &Layout) -> Option<Shape> {
    let block_slots = layout.block_slots();
    (1..=block_slots.isqrt())
        .filter(|&group| block_slots.is_multiple_of(group))
        .flat_map(|group| [group, block_slots / group])
        .filter_map(|group| {
            let shape = Shape::covering(layout, group, &[]);
            let rounds = shape.rounds(layout, &SIZES).ok()?;
            let words = rounds[0].columns + rounds[0].rows;
            (failure_log2(&rounds) < MAX_FAILURE_LOG2).then_some((words, shape))
        })
        .min_by_key(|(words, shape)| (*words, shape.group))
        .map(|(_, shape)| shape)
}

/// The variance of an answer's noise when every byte is −128.
fn answer_variance(columns: u64) -> f64 {
    columns as f64 * 128.0 * 128.0 * f64::from(ETA) / 2.0
}

/// The public vectors `a_j`.
pub(super) struct Vectors(Stream);

impl Vectors {
    pub(super) fn new(seed: &Seed) -> Self {
        Self(Stream::new("cbpir v1 simplepir public vectors", seed))
    }

    #[inline]
    pub(super) fn expand(&self, column: u64, a: &mut [u32; DIMENSION]) {
        self.0.fill(column, 0, bytemuck::cast_slice_mut(a));
    }
}

/// The whole words of `bytes`.
pub(super) fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    let words = bytes.as_chunks::<WORD>().0;
    words.iter().map(|&word| u32::from_le_bytes(word))
}
