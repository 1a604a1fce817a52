//! What the attacks on the lattice schemes share.
//!
//! They catch faults that leave a scheme working but not private, such as missing noise, or one
//! `a_j` for all columns.

use super::Verdict;

/// The attack that solves for the secret, which works if the noise is missing.
pub(crate) const NO_NOISE: &str = "linear algebra (missing noise)";
/// The attack that subtracts columns, which works if they share one `a_j`.
pub(crate) const SHARED: &str = "column differences (shared a_j)";
/// The attack that subtracts two queries of one client, which works if they share a secret.
pub(crate) const REUSED: &str = "query differences (reused secret)";

pub(crate) fn inconclusive() -> Verdict {
    let reason = "too few columns to tell one from the others".into();
    Verdict::Inconclusive { reason }
}

/// The one column that `fits`.
pub(crate) fn only(columns: usize, fits: impl Fn(usize) -> bool) -> Verdict {
    let mut fitting = (0..columns).filter(|&column| fits(column));
    match (fitting.next(), fitting.next()) {
        (None, _) => Verdict::NothingFound,
        (Some(column), None) => Verdict::Found {
            column: column as u64,
        },
        (Some(_), Some(_)) => inconclusive(),
    }
}

/// If all columns share one `a_j`, they differ by noise alone, except that the wanted one is Δ more.
pub(crate) fn outlier(values: &[u64], modulus: u64, delta: u64) -> Verdict {
    /// No two draws of any scheme's noise differ by more.
    const SPREAD: u64 = 512;
    if values.len() < 3 {
        return inconclusive();
    }
    only(values.len(), |wanted| {
        let mask = (values[wanted] + modulus - delta) % modulus;
        let near = |value| (value + modulus + SPREAD - mask) % modulus <= 2 * SPREAD;
        (0..values.len()).all(|column| column == wanted || near(values[column]))
    })
}
