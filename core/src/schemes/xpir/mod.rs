//! XPIR: Ring-LWE in Z_q\[x\]/(x^N + 1), with nothing to download beforehand.
//!
//! A row of a column is a polynomial of N little-endian `i16`. With a ternary secret s, noise e_j
//! and Δ = ⌊q/2¹⁶⌋,
//!
//! ```text
//! Q_j    = (a_j, b_j),  b_j = a_j·s + e_j + Δ·[j is wanted]
//! (a, b) = Σ_j X^j[r]·Q_j
//! ```
//!
//! so `b − a·s` is Δ times the wanted row, plus noise. The query's head is the seed of the a_j, and
//! its columns are the coefficients of the b_j. An answer's row is the coefficients of a and b,
//! switched to the moduli 2²⁶ and 2¹⁸.
//!
//! A row of a partial sum never leaves the cluster. It is the transforms of a and then of b, as
//! little-endian 64-bit words below q: word i is the value at ψ^(2·rev(i) + 1), where rev reverses
//! 11 bits and ψ is the 4096th root of unity that the tests pin.

mod attacks;
mod kernel;
mod querier;
mod scan;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::{
    Preparer, Querier, Scanner, Scheme, SchemeError, Seed, Setup, Sizes, checks::check_size,
};
use crate::{
    Round, Simd,
    audit::{Evidence, Finding},
    math::{
        noise,
        ring::{self, N, Poly, Polys, Q, Q_BITS},
        ring_secret::NOISE_VARIANCE,
    },
};

/// The plaintext modulus t is 2 to this power.
const PLAIN_BITS: usize = 16;
/// What a plaintext coefficient is scaled by.
const DELTA: u64 = Q >> PLAIN_BITS;
/// The bits of a coefficient of an answer's a.
const A_BITS: usize = 26;
/// The bits of a coefficient of an answer's b.
const B_BITS: usize = 18;
const MAX_ROUNDS: usize = 4;

/// The bytes of a column that make one row.
const ROW_BYTES: usize = N * PLAIN_BITS / 8;
/// The bytes of one transform.
const TRANSFORM_BYTES: usize = N * size_of::<u64>();

const SIZES: Sizes = Sizes {
    row_bits: 8 * ROW_BYTES as u64,
    head: size_of::<Seed>(),
    query_column: N * Q_BITS / 8,
    loaded_column: 2 * TRANSFORM_BYTES,
    sum_row: 2 * TRANSFORM_BYTES,
    answer_row: N * (A_BITS + B_BITS) / 8,
    row_tile: 16,
    shared_queries: 8,
    prepared_block: 0,
};

/// The scheme.
pub struct Xpir;

impl Scheme for Xpir {
    fn name(&self) -> &'static str {
        "xpir"
    }

    fn summary(&self) -> &'static str {
        "Private, and needs nothing prepared or downloaded beforehand"
    }

    fn is_private(&self) -> bool {
        true
    }

    fn preparer(&self) -> Option<&'static dyn Preparer> {
        None
    }

    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError> {
        Ok(scanner())
    }

    fn querier(&self, _setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError> {
        Ok(querier())
    }

    fn columns_to_attack(&self) -> u64 {
        3
    }

    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        Ok(Finding::timed_together(|| attacks::run(evidence.query)))
    }
}

/// The part that runs on the cluster.
pub fn scanner() -> Arc<dyn Scanner> {
    Arc::new(scanner::RingScanner(Simd::current()))
}

/// The part that runs on the client.
pub fn querier() -> Box<dyn Querier> {
    Box::new(querier::RingQuerier)
}

/// The public polynomials `a_j` of one round.
fn public_polys(seed: &Seed) -> Polys {
    Polys::new("cbpir v1 xpir public polynomials", seed)
}

/// The polynomials that a query's `head` stands for.
fn polys_of_head(head: &[u8]) -> Result<Polys, SchemeError> {
    let mut seed = Seed::default();
    check_size("the head of an xpir query", head, seed.len() as u64)?;
    seed.copy_from_slice(head);
    Ok(public_polys(&seed))
}

/// Reads the `b_j` of one column of a query.
fn read_column(bytes: &[u8], b: &mut Poly) -> Result<(), SchemeError> {
    ring::unpack(Q_BITS, bytes, b);
    ring::check_reduced("an xpir query", b.iter().copied())
}

/// Bounds log₂ of the probability that any coefficient of any round's answer decodes wrongly,
/// whatever the data.
fn failure_log2(rounds: &[Round]) -> f64 {
    // In units of one step of the plaintext.
    let (n, q, t) = (N as f64, Q as f64, f64::from(1 << PLAIN_BITS));
    // Each of a's N rounding errors is at most 1/2, and meets a secret of variance 2/3.
    let rounding_a = n / 6.0 * (t / f64::from(1 << A_BITS)).powi(2);
    // Rounding b, and rounding q/t down to Δ, are taken at their worst.
    let margin = 0.5 - t / f64::from(2 << B_BITS) - t * t / (2.0 * q);
    noise::union_log2(rounds, |round| {
        let variance = sum_variance(round.columns) * (t / q).powi(2) + rounding_a;
        noise::tail_log2(round.rows as f64 * n, variance, margin)
    })
}

/// The variance of a sum's noise, before the modulus is switched, when all data are −t/2.
fn sum_variance(columns: u64) -> f64 {
    let largest = f64::from(1 << (PLAIN_BITS - 1));
    columns as f64 * N as f64 * largest * largest * NOISE_VARIANCE
}
