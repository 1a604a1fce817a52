//! Attacks that try to read the index from a query, knowing only what the server knows.

use super::{DELTA, DIMENSION, Vectors};
use crate::{
    audit::{
        Verdict,
        lattice::{NO_NOISE, SHARED, inconclusive, only, outlier},
    },
    math::byte_scan::{dot, words},
    schemes::{Query, Seed},
};

/// With fewer columns than this, the attack on missing noise is inconclusive.
pub(super) const MIN_COLUMNS: u64 = (DIMENSION + SPARE) as u64;

/// The equations beyond n. With these the `a_j` have full rank, except once in 2⁴⁸.
const SPARE: usize = 48;

/// Runs each attack on a query for the hint with this `seed`, and names it beside its verdict.
pub(super) fn run(seed: Seed, query: &Query) -> Vec<(&'static str, Verdict)> {
    let words: Vec<_> = words(&query.columns).collect();
    let wide: Vec<_> = words.iter().map(|&word| word.into()).collect();
    vec![
        (NO_NOISE, eliminate(&Vectors::new(&seed), &words)),
        (SHARED, outlier(&wide, 1 << u32::BITS, DELTA.into())),
    ]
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
            let fits = |row: &Vec<u32>| row[DIMENSION] == share(row).wrapping_mul(DELTA);
            spare.iter().all(fits)
        });
    }
    let mut secret = [0; DIMENSION];
    let residue = |word: u32, a: &[u32], secret: &[u32]| {
        word.wrapping_sub(dot(bytemuck::cast_slice(a), secret))
    };
    for (i, row) in solved.iter().enumerate().rev() {
        secret[i] = residue(row[DIMENSION], row, &secret);
    }
    only(words.len(), |column| {
        residue(words[column], &vector(column), &secret) == DELTA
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
    use bytes::Bytes;

    use super::{
        Verdict::{Found, NothingFound},
        *,
    };
    use crate::{
        SecretRng,
        schemes::{
            simplepir::querier,
            tests::{Fault, SEED, random_bytes, verdicts},
        },
    };

    fn broken(fault: Fault, columns: u64, wanted: u64) -> Query {
        let secret: Vec<_> = words(&random_bytes(1, 4 * DIMENSION)).collect();
        let word = |column| {
            let (source, noise) = fault.apply(column);
            let mut a = [0; DIMENSION];
            Vectors::new(&SEED).expand(source, &mut a);
            let added = noise as u32 + DELTA * u32::from(column == wanted);
            dot(bytemuck::cast_slice(&a), &secret).wrapping_add(added)
        };
        Query {
            head: Vec::new(),
            columns: (0..columns).map(word).flat_map(u32::to_le_bytes).collect(),
        }
    }

    #[test]
    fn broken_queries_give_the_index_away() {
        for wanted in [5, 1199] {
            let query = broken(Fault::NoNoise, 1200, wanted);
            assert_eq!(
                verdicts(run(SEED, &query)),
                [Found { column: wanted }, NothingFound]
            );
            let wanted = wanted % 100;
            let query = broken(Fault::SharedA, 100, wanted);
            let expected = [inconclusive(), Found { column: wanted }];
            assert_eq!(verdicts(run(SEED, &query)), expected);
        }
    }

    #[test]
    fn a_real_query_gives_nothing_away() {
        let rng = &mut SecretRng::insecure_from_seed(2);
        let query = querier(SEED, Bytes::new()).query(MIN_COLUMNS, 7, rng).0;
        assert_eq!(verdicts(run(SEED, &query)), [NothingFound, NothingFound]);
    }
}
