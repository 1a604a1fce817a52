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

mod attacks;
mod hint;
mod querier;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
pub use hint::{HintBuilder, hint_bytes};

use super::{
    Preparer, Querier, Scanner, Scheme, SchemeError, Seed, Setup, Sizes, prepare::one_round_shapes,
};
use crate::{
    Layout, Round, Shape, Simd,
    audit::{Evidence, Finding},
    math::{
        byte_scan::{WORD, dot, words},
        noise::{self, MAX_FAILURE_LOG2},
        stream::Stream,
    },
};

/// The LWE dimension n.
const DIMENSION: usize = 1088;
/// The parameter of the centred binomial noise.
const ETA: u32 = 256;
/// What a plaintext byte is scaled by.
const DELTA: u32 = 1 << 24;

const SIZES: Sizes = Sizes {
    row_bits: 8,
    head: 0,
    query_column: WORD,
    loaded_column: WORD,
    sum_row: WORD,
    answer_row: WORD,
    row_tile: 4096,
    shared_queries: crate::math::byte_scan::SHARED_QUERIES,
    prepared_block: 0,
};

/// The scheme.
pub struct SimplePir;

impl Scheme for SimplePir {
    fn name(&self) -> &'static str {
        "simplepir"
    }

    fn summary(&self) -> &'static str {
        "Private, and the least work for the cluster, after a large download"
    }

    fn is_private(&self) -> bool {
        true
    }

    fn preparer(&self) -> Option<&'static dyn Preparer> {
        Some(&hint::Hint)
    }

    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError> {
        Ok(scanner())
    }

    fn querier(&self, setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError> {
        let Setup { seed, download } = Setup::required(setup, self.name())?;
        Ok(querier(seed, download))
    }

    fn columns_to_attack(&self) -> u64 {
        attacks::MIN_COLUMNS
    }

    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        let seed = evidence.required_seed()?;
        Ok(Finding::timed_together(|| {
            attacks::run(seed, evidence.query)
        }))
    }
}

/// The part that runs on the cluster.
pub fn scanner() -> Arc<dyn Scanner> {
    Arc::new(scanner::WordScanner(Simd::current()))
}

/// The part that runs on the client, for the `hint` that a [`HintBuilder`] made from this `seed`.
pub fn querier(seed: Seed, hint: Bytes) -> Box<dyn Querier> {
    Box::new(querier::WordQuerier::new(&seed, hint))
}

/// Bounds log₂ of the probability that any byte of the answer decodes wrongly, whatever the data.
fn failure_log2(rounds: &[Round]) -> f64 {
    noise::union_log2(rounds, |round| {
        let variance = answer_variance(round.columns);
        noise::tail_log2(round.rows as f64, variance, f64::from(DELTA / 2))
    })
}

/// The allowed shape with the least traffic a query, and of those the one with the smallest hint.
///
/// There is none if even whole blocks make too many columns.
fn best_shape(layout: &Layout) -> Option<Shape> {
    one_round_shapes(layout)
        .filter_map(|shape| {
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
struct Vectors(Stream);

impl Vectors {
    fn new(seed: &Seed) -> Self {
        Self(Stream::new("cbpir v1 simplepir public vectors", seed))
    }

    #[inline]
    fn expand(&self, column: u64, a: &mut [u32; DIMENSION]) {
        self.0.fill(column, 0, bytemuck::cast_slice_mut(a));
    }
}
