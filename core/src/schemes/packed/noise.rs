//! The noise in an answer, in units of Δ, and the bits that a query needs to keep it small.

use super::{ANSWER_BITS, GAMMA_BITS, MASK_BITS};
use crate::{
    Round,
    math::{
        noise::{self, MAX_FAILURE_LOG2},
        ring::{N, Q},
        ring_secret::{NOISE_VARIANCE, SECRET_VARIANCE},
    },
};

/// The most columns that [`FEWEST_BITS`] serve. Each further bit serves four times as many.
const COLUMNS_AT_FEWEST_BITS: u64 = 49_152;
const FEWEST_BITS: usize = 26;
const MOST_BITS: usize = 32;

/// One unit modulo q.
const UNIT: f64 = 256.0 / Q as f64;
const GAMMA: f64 = (1 << GAMMA_BITS) as f64;

/// The bits k that the client sends of each `Q_j`, in a query of so many `columns`.
pub(super) fn query_bits(columns: u64) -> usize {
    let serves = |bits: &usize| columns <= COLUMNS_AT_FEWEST_BITS << (2 * (bits - FEWEST_BITS));
    (FEWEST_BITS..MOST_BITS).find(serves).unwrap_or(MOST_BITS)
}

/// The variance of a uniform error of rounding to so many `bits`.
fn rounding_variance(bits: usize) -> f64 {
    (256.0 / (1u64 << bits) as f64).powi(2) / 12.0
}

/// What the noise of a retrieval follows from, besides the [`Norms`] of its table.
#[derive(Clone, Copy)]
pub(super) struct Load {
    /// The columns of one sum.
    pub(super) columns: u64,
    /// The bits of each `Q_j`.
    pub(super) bits: usize,
    /// The rows of N bytes that must all be right.
    pub(super) rows: u64,
}

impl Load {
    pub(super) fn of(round: &Round) -> Self {
        Self {
            columns: round.columns,
            bits: query_bits(round.columns),
            rows: round.rows,
        }
    }

    /// The variance that the query leaves in a sum, when every byte is −128.
    pub(super) fn query_variance(&self) -> f64 {
        let each = rounding_variance(self.bits) + NOISE_VARIANCE * UNIT * UNIT;
        self.columns as f64 * 128.0 * 128.0 * each
    }

    /// Bounds log₂ of the probability that any byte of the answer decodes wrongly, whatever the data,
    /// if no row exceeds these `norms`.
    pub(super) fn failure_log2(&self, norms: &Norms) -> f64 {
        // The answer's own rounding is taken at its worst.
        let margin = 0.5 - 128.0 / f64::from(1 << ANSWER_BITS);
        let variance = self.query_variance() + norms.packing_variance() + norms.mask_variance();
        noise::tail_log2(self.rows as f64 * N as f64, variance, margin).min(0.0)
    }

    /// Whether that probability is within the limit.
    pub(super) fn is_reliable(&self, norms: &Norms) -> bool {
        self.failure_log2(norms) < MAX_FAILURE_LOG2
    }
}

/// The sums of squares that the rest of the noise in one byte follows from. They are fixed once a
/// table is prepared.
#[derive(Clone, Copy, Debug)]
pub(super) struct Norms {
    /// Of the byte's row of M, and of u′. These multiply the noise of the keys.
    pub(super) digits: f64,
    /// Of what rounding to digits left over, modulo q. This multiplies the secret.
    pub(super) remainders: f64,
    /// Of the mask's errors of rounding, in units of Δ. This multiplies the secret too.
    pub(super) mask: f64,
}

impl Norms {
    /// Those of uniform digits and uniform errors of rounding.
    pub(super) fn expected() -> Self {
        let terms = (N * N) as f64;
        Self {
            digits: terms * (Q as f64 / GAMMA).powi(2) / 12.0,
            remainders: terms * GAMMA * GAMMA / 12.0,
            mask: N as f64 * rounding_variance(MASK_BITS),
        }
    }

    /// Those of a prepared row. Its remainders are not measured. They are taken as uniform, with
    /// room for a row that has a single byte in use, which doubles that byte's share.
    pub(super) fn measured(digits: f64, mask: f64) -> Self {
        Self {
            digits,
            remainders: 2.5 * Self::expected().remainders,
            mask,
        }
    }

    /// Those to choose a shape by. The builder's checks need room above the expected noise, or no seed would
    /// pass them.
    pub(super) fn roomy() -> Self {
        let expected = Self::expected();
        Self::measured(expected.digits * 2.25, expected.mask * 1.05)
    }

    /// The variance that packing adds to a sum.
    pub(super) fn packing_variance(&self) -> f64 {
        (self.digits * NOISE_VARIANCE + self.remainders * SECRET_VARIANCE) * UNIT * UNIT
    }

    /// The variance that the rounded mask adds when the client decodes.
    pub(super) fn mask_variance(&self) -> f64 {
        self.mask * SECRET_VARIANCE
    }
}
