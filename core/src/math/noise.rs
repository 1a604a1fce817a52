//! Noise: how it is drawn, and how likely it is to spoil an answer.
//!
//! A centred binomial of parameter η is the number of ones in 2η random bits, less η. It is
//! subgaussian with its own variance η/2 as the parameter, and so is any weighted sum of such
//! draws. A sum of variance σ² therefore passes ±m with probability at most 2·exp(−m²/2σ²).

use std::f64::consts::LN_2;

use rand::Rng;

use crate::{Round, SecretRng, schemes::SchemeError};

/// A shape is allowed only if a retrieval fails with a probability below 2 to this power.
pub(crate) const MAX_FAILURE_LOG2: f64 = -40.0;

/// Draws from the centred binomial of parameter `ETA`, in time that does not depend on the result.
#[inline]
pub(crate) fn binomial<const ETA: u32>(rng: &mut SecretRng) -> i32 {
    let mut ones = 0;
    for drawn in (0..2 * ETA).step_by(64) {
        let surplus = (drawn + 64).saturating_sub(2 * ETA);
        ones += (rng.next_u64() >> surplus).count_ones();
    }
    ones as i32 - ETA as i32
}

/// Bounds log₂ of the probability that any of `entries` sums of this `variance` passes ±`margin`.
pub(crate) fn tail_log2(entries: f64, variance: f64, margin: f64) -> f64 {
    1.0 + entries.log2() - margin * margin / (2.0 * variance * LN_2)
}

/// Bounds log₂ of the probability that any round fails, given that bound for `each`.
pub(crate) fn union_log2(rounds: &[Round], each: impl Fn(&Round) -> f64) -> f64 {
    let logs = rounds.iter().map(&each);
    let worst = logs.clone().fold(f64::NEG_INFINITY, f64::max);
    if worst.is_infinite() {
        return worst;
    }
    // Relative to the worst round, because the probabilities themselves underflow.
    let relative: f64 = logs.map(|log| (log - worst).exp2()).sum();
    (worst + relative.log2()).min(0.0)
}

/// Fails unless `failure_log2` is below [`MAX_FAILURE_LOG2`].
pub(crate) fn check(scheme: &str, rounds: &[Round], failure_log2: f64) -> Result<(), SchemeError> {
    if failure_log2 < MAX_FAILURE_LOG2 {
        return Ok(());
    }
    let columns = rounds.iter().map(|round| round.columns).max().unwrap_or(0);
    Err(SchemeError::Shape(format!(
        "with {columns} columns in a round, {scheme} may decode wrongly with a probability of up \
         to 2^{failure_log2:.1}, and the limit is 2^{MAX_FAILURE_LOG2}; use a shape with fewer \
         columns, such as one with larger groups"
    )))
}
