//! Attacks that try to read the index from a query, knowing only what the server knows.
//!
//! They catch the two faults that leave a lattice scheme working but not private: missing noise,
//! and one `a_j` for all columns. That they find nothing is no proof of privacy.

use rayon::prelude::*;

use super::{
    Seed,
    simplepir::{self, DIMENSION, Vectors},
    xpir::{
        self,
        ring::{self, N, PLAN, Polys, Q},
    },
};
use crate::{audit::Verdict, scheme::Query};

const NO_NOISE: &str = "linear algebra (missing noise)";
const SHARED: &str = "column differences (shared a_j)";

/// With fewer columns than this, the attack on missing noise in `simplepir` is inconclusive.
pub(crate) const SIMPLEPIR_MIN_COLUMNS: u64 = (DIMENSION + SPARE) as u64;

/// The equations beyond n. With these the `a_j` have full rank, except once in 2⁴⁸.
const SPARE: usize = 48;

/// Runs each attack on one round's `xpir` query, and names it beside its verdict.
pub(crate) fn xpir(query: &Query) -> Vec<(&'static str, Verdict)> {
    let mut verdicts = [inconclusive(), inconclusive()];
    if let Some(samples) = xpir_samples(query) {
        let constants: Vec<_> = samples.iter().map(|sample| sample.constant).collect();
        verdicts = [cancel_secret(&samples), outlier(&constants, Q, xpir::DELTA)];
    }
    [NO_NOISE, SHARED].into_iter().zip(verdicts).collect()
}

/// Runs each attack on a `simplepir` query for the hint with this `seed`, and names it beside its
/// verdict.
pub(crate) fn simplepir(seed: Seed, query: &Query) -> Vec<(&'static str, Verdict)> {
    let mut verdicts = [inconclusive(), inconclusive()];
    if simplepir::server().check_query(&query.columns).is_ok() {
        let words: Vec<_> = simplepir::words(&query.columns).collect();
        let wide: Vec<_> = words.iter().map(|&word| word.into()).collect();
        let shared = outlier(&wide, 1 << u32::BITS, simplepir::DELTA.into());
        verdicts = [eliminate(&Vectors::new(&seed), &words), shared];
    }
    [NO_NOISE, SHARED].into_iter().zip(verdicts).collect()
}

fn inconclusive() -> Verdict {
    let reason = "too few columns to tell one from the others".into();
    Verdict::Inconclusive { reason }
}

/// The one column that `fits`.
fn only(columns: usize, fits: impl Fn(usize) -> bool) -> Verdict {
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
fn outlier(values: &[u64], modulus: u64, delta: u64) -> Verdict {
    /// No two draws of either scheme's noise differ by more.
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

/// What the attacks need of one `Q_j` of `xpir`.
struct Sample {
    /// The value of a_j at one root of x^N + 1.
    a: u64,
    /// The value of b_j there.
    b: u64,
    /// The constant coefficient of b_j.
    constant: u64,
}

fn xpir_samples(query: &Query) -> Option<Vec<Sample>> {
    let polys = Polys::from_head(&query.head).ok()?;
    xpir::server().check_query(&query.columns).ok()?;
    let columns = query.columns.par_chunks(xpir::SIZES.query_column);
    let samples = columns.enumerate().map(|(column, bytes)| {
        let (mut a, mut b) = ([0; N], [0; N]);
        polys.expand(column as u64, &mut a);
        ring::read_column(bytes, &mut b).ok()?;
        let constant = b[0];
        PLAN.fwd(&mut a);
        PLAN.fwd(&mut b);
        let (a, b) = (a[0], b[0]);
        Some(Sample { a, b, constant })
    });
    samples.collect()
}

/// Without noise, b_j/a_j is the secret for every column, once Δ is taken from the wanted one.
fn cancel_secret(samples: &[Sample]) -> Verdict {
    if samples.len() < 2 {
        return inconclusive();
    }
    only(samples.len(), |wanted| {
        let Sample { a, b, .. } = samples[wanted];
        let b = ring::add(b, Q - xpir::DELTA);
        let agrees = |other: &Sample| ring::mul(other.b, a) == ring::mul(b, other.a);
        (0..samples.len()).all(|column| column == wanted || agrees(&samples[column]))
    })
}

/// Without noise, a `simplepir` query is a linear system in the secret with one wrong equation.
fn eliminate(vectors: &Vectors, words: &[u32]) -> Verdict {
    const EQUATIONS: usize = DIMENSION + SPARE;
    if words.len() < EQUATIONS {
        return inconclusive();
    }
    let vector = |column: usize| {
        let mut a = [0; DIMENSION];
        vectors.expand(column as u64, &mut a);
        a
    };
    // A row is a_j, then Q_j, then how much of each of the first equations it holds.
    let equation = |j| [&vector(j)[..], &[words[j]], &vec![0; j], &[1]].concat();
    let mut rows: Vec<_> = (0..EQUATIONS).map(equation).collect();
    if triangulate(&mut rows).is_none() {
        return inconclusive();
    }

    // The secret has cancelled in the spare rows. They are left with Δ times their share of the
    // wanted column, which is none if it is not among the first equations.
    let (solved, spare) = rows.split_at(DIMENSION);
    if spare.iter().any(|row| row[DIMENSION] != 0) {
        return only(EQUATIONS, |wanted| {
            let share = |row: &[u32]| row.get(DIMENSION + 1 + wanted).copied().unwrap_or(0);
            let fits = |row: &Vec<u32>| row[DIMENSION] == share(row).wrapping_mul(simplepir::DELTA);
            spare.iter().all(fits)
        });
    }
    let mut secret = [0; DIMENSION];
    let residue = |word: u32, a: &[u32], secret: &[u32]| {
        word.wrapping_sub(simplepir::dot(bytemuck::cast_slice(a), secret))
    };
    for (i, row) in solved.iter().enumerate().rev() {
        secret[i] = residue(row[DIMENSION], row, &secret);
    }
    only(words.len(), |column| {
        residue(words[column], &vector(column), &secret) == simplepir::DELTA
    })
}

/// Gaussian elimination modulo 2³² on the first n entries, to ones on the diagonal and zeros below
/// it. Rows end in zeros that are not stored.
fn triangulate(rows: &mut [Vec<u32>]) -> Option<()> {
    for i in 0..DIMENSION {
        let odd = rows[i..].iter().position(|row| row[i] % 2 == 1)?;
        rows.swap(i, i + odd);
        let (pivot, below) = rows[i..].split_first_mut()?;
        // Each of Newton's steps doubles the correct bits, and an odd x is its own inverse mod 8.
        let x = pivot[i];
        let inverse = (0..4).fold(x, |y, _| {
            y.wrapping_mul(2u32.wrapping_sub(x.wrapping_mul(y)))
        });
        pivot.iter_mut().for_each(|x| *x = x.wrapping_mul(inverse));
        for row in below {
            row.resize(row.len().max(pivot.len()), 0);
            let factor = row[i];
            for (x, y) in row[i..].iter_mut().zip(&pivot[i..]) {
                *x = x.wrapping_sub(factor.wrapping_mul(*y));
            }
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{
        super::tests::{SEED, random_bytes},
        Verdict::{Found, NothingFound},
        *,
    };
    use crate::SecretRng;

    fn verdicts(report: Vec<(&str, Verdict)>) -> Vec<Verdict> {
        report.into_iter().map(|(_, verdict)| verdict).collect()
    }

    #[derive(Clone, Copy)]
    enum Fault {
        NoNoise,
        SharedA,
    }

    impl Fault {
        /// The column whose a_j is used for `column`, and the noise that is added.
        fn apply(self, column: u64) -> (u64, u64) {
            match self {
                Self::NoNoise => (column, 0),
                Self::SharedA => (0, column * 7 % 19),
            }
        }
    }

    fn broken_xpir(fault: Fault, columns: u64, wanted: u64) -> Query {
        let mut secret: [u64; N] = std::array::from_fn(|i| [0, 1, Q - 1][i * i % 7 % 3]);
        PLAN.fwd(&mut secret);
        let mut bytes = vec![0; columns as usize * xpir::SIZES.query_column];
        for (column, bytes) in (0..).zip(bytes.chunks_mut(xpir::SIZES.query_column)) {
            let (source, noise) = fault.apply(column);
            let mut b = [0; N];
            Polys::new(&SEED).expand(source, &mut b);
            PLAN.fwd(&mut b);
            PLAN.mul_assign_normalize(&mut b, &secret);
            PLAN.inv(&mut b);
            b[0] = ring::add(b[0], noise + xpir::DELTA * u64::from(column == wanted));
            ring::pack::<{ ring::Q_BITS }>(&b, bytes);
        }
        Query {
            head: SEED.to_vec(),
            columns: bytes,
        }
    }

    fn broken_simplepir(fault: Fault, columns: u64, wanted: u64) -> Query {
        let secret: Vec<_> = simplepir::words(&random_bytes(1, 4 * DIMENSION)).collect();
        let word = |column| {
            let (source, noise) = fault.apply(column);
            let mut a = [0; DIMENSION];
            Vectors::new(&SEED).expand(source, &mut a);
            let added = noise as u32 + simplepir::DELTA * u32::from(column == wanted);
            simplepir::dot(bytemuck::cast_slice(&a), &secret).wrapping_add(added)
        };
        Query {
            head: Vec::new(),
            columns: (0..columns).map(word).flat_map(u32::to_le_bytes).collect(),
        }
    }

    #[test]
    fn broken_xpir_queries_give_the_index_away() {
        for wanted in [0, 1, 11] {
            let query = broken_xpir(Fault::NoNoise, 12, wanted);
            assert_eq!(
                verdicts(xpir(&query)),
                [Found { column: wanted }, NothingFound]
            );
            let query = broken_xpir(Fault::SharedA, 12, wanted);
            assert_eq!(
                verdicts(xpir(&query)),
                [NothingFound, Found { column: wanted }]
            );
        }
    }

    #[test]
    fn broken_simplepir_queries_give_the_index_away() {
        for wanted in [5, 1199] {
            let query = broken_simplepir(Fault::NoNoise, 1200, wanted);
            assert_eq!(
                verdicts(simplepir(SEED, &query)),
                [Found { column: wanted }, NothingFound]
            );
            let wanted = wanted % 100;
            let query = broken_simplepir(Fault::SharedA, 100, wanted);
            let expected = [inconclusive(), Found { column: wanted }];
            assert_eq!(verdicts(simplepir(SEED, &query)), expected);
        }
    }

    #[test]
    fn real_queries_give_nothing_away() {
        let rng = &mut SecretRng::insecure_from_seed(2);
        let query = xpir::querier().query(40, 7, rng).0;
        assert_eq!(verdicts(xpir(&query)), [NothingFound, NothingFound]);
        let querier = simplepir::querier(SEED, Arc::new([]));
        let query = querier.query(SIMPLEPIR_MIN_COLUMNS, 7, rng).0;
        assert_eq!(
            verdicts(simplepir(SEED, &query)),
            [NothingFound, NothingFound]
        );
    }

    #[test]
    fn malformed_and_tiny_queries_are_inconclusive() {
        let rng = &mut SecretRng::insecure_from_seed(3);
        let mut cut = xpir::querier().query(4, 0, rng).0;
        cut.columns.pop();
        assert_eq!(
            verdicts(simplepir(SEED, &cut)),
            [inconclusive(), inconclusive()]
        );
        for query in [cut, Query::default(), xpir::querier().query(1, 0, rng).0] {
            assert_eq!(verdicts(xpir(&query)), [inconclusive(), inconclusive()]);
        }
    }
}
