//! Attacks that try to read the index from a query, knowing only what the server knows.

use rayon::prelude::*;

use super::{DELTA, SIZES, polys_of_head, read_column, scanner};
use crate::{
    audit::{
        Verdict,
        lattice::{NO_NOISE, SHARED, inconclusive, only, outlier},
    },
    math::ring::{self, N, PLAN, Q},
    schemes::Query,
};

/// Runs each attack on one round's query, and names it beside its verdict.
pub(super) fn run(query: &Query) -> Vec<(&'static str, Verdict)> {
    let mut verdicts = [inconclusive(), inconclusive()];
    if let Some(samples) = samples(query) {
        let constants: Vec<_> = samples.iter().map(|sample| sample.constant).collect();
        verdicts = [cancel_secret(&samples), outlier(&constants, Q, DELTA)];
    }
    [NO_NOISE, SHARED].into_iter().zip(verdicts).collect()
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

fn samples(query: &Query) -> Option<Vec<Sample>> {
    let polys = polys_of_head(&query.head).ok()?;
    scanner().check_query(&query.columns).ok()?;
    let columns = query.columns.par_chunks(SIZES.query_column);
    let samples = columns.enumerate().map(|(column, bytes)| {
        let (mut a, mut b) = ([0; N], [0; N]);
        polys.expand(column as u64, &mut a);
        read_column(bytes, &mut b).ok()?;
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
        let b = ring::add(b, Q - DELTA);
        let agrees = |other: &Sample| ring::mul(other.b, a) == ring::mul(b, other.a);
        (0..samples.len()).all(|column| column == wanted || agrees(&samples[column]))
    })
}

#[cfg(test)]
mod tests {
    use super::{
        Verdict::{Found, NothingFound},
        *,
    };
    use crate::{
        SecretRng,
        schemes::{
            tests::{Fault, SEED, verdicts},
            xpir::{public_polys, querier},
        },
    };

    fn broken(fault: Fault, columns: u64, wanted: u64) -> Query {
        let mut secret: [u64; N] = std::array::from_fn(|i| [0, 1, Q - 1][i * i % 7 % 3]);
        PLAN.fwd(&mut secret);
        let mut bytes = vec![0; columns as usize * SIZES.query_column];
        for (column, bytes) in (0..).zip(bytes.chunks_mut(SIZES.query_column)) {
            let (source, noise) = fault.apply(column);
            let mut b = [0; N];
            public_polys(&SEED).expand(source, &mut b);
            PLAN.fwd(&mut b);
            PLAN.mul_assign_normalize(&mut b, &secret);
            PLAN.inv(&mut b);
            b[0] = ring::add(b[0], noise + DELTA * u64::from(column == wanted));
            ring::pack(ring::Q_BITS, &b, bytes);
        }
        Query {
            head: SEED.to_vec(),
            columns: bytes,
        }
    }

    #[test]
    fn broken_queries_give_the_index_away() {
        for wanted in [0, 1, 11] {
            let query = broken(Fault::NoNoise, 12, wanted);
            assert_eq!(
                verdicts(run(&query)),
                [Found { column: wanted }, NothingFound]
            );
            let query = broken(Fault::SharedA, 12, wanted);
            assert_eq!(
                verdicts(run(&query)),
                [NothingFound, Found { column: wanted }]
            );
        }
    }

    #[test]
    fn a_real_query_gives_nothing_away() {
        let query = querier()
            .query(40, 7, &mut SecretRng::insecure_from_seed(2))
            .0;
        assert_eq!(verdicts(run(&query)), [NothingFound, NothingFound]);
    }

    #[test]
    fn malformed_and_tiny_queries_are_inconclusive() {
        let rng = &mut SecretRng::insecure_from_seed(3);
        let mut cut = querier().query(4, 0, rng).0;
        cut.columns.pop();
        for query in [cut, Query::default(), querier().query(1, 0, rng).0] {
            assert_eq!(verdicts(run(&query)), [inconclusive(), inconclusive()]);
        }
    }
}
