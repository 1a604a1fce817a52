//! Attacks that try to read the index from a query, knowing only what the server knows.
//!
//! The columns are rounded by far more than their noise, so they would stay hidden without it.
//! The keys are sent exactly, and either one without its noise gives away the secret of them all.

use std::array;

use super::{GAMMA_BITS, GENERATORS, Public, noise::query_bits, read_columns};
use crate::{
    audit::{
        Evidence, Verdict,
        lattice::{NO_NOISE, REUSED, SHARED, inconclusive, only},
    },
    math::ring::{self, N, PLAN, Poly, Q},
    schemes::Query,
};

/// With fewer columns, some have no other piece to be compared with.
pub(super) const MIN_COLUMNS: usize = 2 * N;

/// The attack that looks for the one large `Q_j`, which works if the secret is missing.
pub(super) const NO_SECRET: &str = "column sizes (missing secret)";

/// Δ modulo 2³².
const WORD_DELTA: u32 = 1 << 24;

/// Runs each attack on a query with these `keys`, and names it beside its verdict.
pub(super) fn run(
    public: &Public,
    keys: &[Poly; 2],
    evidence: &Evidence<'_>,
) -> Vec<(&'static str, Verdict)> {
    let read = |query: &Query| read_columns(query_bits(evidence.columns), &query.columns);
    let columns = read(evidence.query);
    let with_another = |another: &dyn Fn() -> Query| compare(&columns, &read(&another()));
    let reused = evidence.another.map_or_else(no_second_query, with_another);
    vec![
        (
            NO_NOISE,
            open_with(public, &solutions(public, keys), &columns),
        ),
        (NO_SECRET, raised_column(columns.iter().copied())),
        (SHARED, compare_pieces(&columns)),
        (REUSED, reused),
    ]
}

pub(super) fn no_second_query() -> Verdict {
    let reason = "needs a second query from the same client".into();
    Verdict::Inconclusive { reason }
}

/// The multiple of Δ, from −1 to 1, that `word` is but for noise and rounding.
fn level(word: u32) -> Option<i32> {
    /// No two columns differ by more in their noise and rounding, even with the fewest bits of a batch.
    const SPREAD: u32 = 1 << 13;
    let is_near = |level: &i32| {
        let error = word.wrapping_sub(WORD_DELTA.wrapping_mul(level.cast_unsigned()));
        error.cast_signed().unsigned_abs() <= SPREAD
    };
    (-1..=1).find(is_near)
}

/// The one column at Δ, if nothing hides the `words` any more.
pub(super) fn raised_column(words: impl Iterator<Item = u32>) -> Verdict {
    match words.map(level).collect::<Option<Vec<_>>>() {
        None => Verdict::NothingFound,
        Some(levels) => only(levels.len(), |column| levels[column] == 1),
    }
}

/// Two queries with one secret differ by Δ at the columns that they want, and by noise elsewhere.
pub(super) fn compare(columns: &[u32], others: &[u32]) -> Verdict {
    if columns.len() < 2 {
        return inconclusive();
    }
    let pairs = columns.iter().zip(others);
    raised_column(pairs.map(|(column, &other)| column.wrapping_sub(other)))
}

/// Two pieces with one a_c differ in the same way.
pub(super) fn compare_pieces(columns: &[u32]) -> Verdict {
    if columns.len() < MIN_COLUMNS {
        return inconclusive();
    }
    // The first piece is compared with the second, and every other with the first.
    let partner = |j| columns[if j < N { j + N } else { j % N }];
    raised_column((0..columns.len()).map(|j| columns[j].wrapping_sub(partner(j))))
}

/// The transform of the secret that each key has, if it has no noise.
pub(super) fn solutions(public: &Public, keys: &[Poly; 2]) -> [Poly; 2] {
    let w = public.of_keys();
    array::from_fn(|key| solve(keys[key], w[key], GENERATORS[key]))
}

/// Decrypts the columns with each of these `solutions`.
pub(super) fn open_with(public: &Public, solutions: &[Poly; 2], columns: &[u32]) -> Verdict {
    let decrypt = |secret: &Poly| {
        let masks = (0..).flat_map(|piece| {
            let mut mask = public.of_piece(piece);
            PLAN.fwd(&mut mask);
            PLAN.mul_assign_normalize(&mut mask, secret);
            PLAN.inv(&mut mask);
            mask.map(|x| ring::switch(x, 32) as u32)
        });
        let pairs = columns.iter().zip(masks);
        raised_column(pairs.map(|(column, mask)| column.wrapping_sub(mask)))
    };
    let mut verdicts = solutions.iter().map(decrypt);
    let telling = verdicts.find(|verdict| *verdict != Verdict::NothingFound);
    telling.unwrap_or(Verdict::NothingFound)
}

/// The transform of the s with `y = w·s + γ·τ_g(s)`.
///
/// At the root ψ^e that gives s(ψ^(g·e)) from s(ψ^e). Multiplying by g comes back to e, so each
/// such cycle of roots is one linear equation in its first value.
fn solve(mut y: Poly, mut w: Poly, g: usize) -> Poly {
    PLAN.fwd(&mut y);
    PLAN.fwd(&mut w);
    let over_gamma = inverse(1 << GAMMA_BITS);
    let next = |value, &at: &usize| {
        let rest = ring::add(y[at], Q - ring::mul(w[at], value));
        ring::mul(rest, over_gamma)
    };
    let mut secret = [None; N];
    for start in (1..2 * N).step_by(2) {
        if secret[ring::position(start)].is_some() {
            continue;
        }
        let step = |e: &usize| Some(e * g % (2 * N)).filter(|&e| e != start);
        let exponents = std::iter::successors(Some(start), step);
        let cycle: Vec<_> = exponents.map(ring::position).collect();
        // Once around, x becomes from_0 + (from_1 − from_0)·x, which must be x again.
        let [from_0, from_1] = [0, 1].map(|x| cycle.iter().fold(x, next));
        let mut value = ring::mul(from_0, inverse((Q + 1 + from_0 - from_1) % Q));
        for at in &cycle {
            secret[*at] = Some(value);
            value = next(value, at);
        }
    }
    array::from_fn(|at| secret[at].unwrap_or(0))
}

/// x^(q − 2), which is 1/x unless x is 0.
fn inverse(x: u64) -> u64 {
    (0..u64::BITS).rev().fold(1, |power, bit| {
        let factor = if (Q - 2) >> bit & 1 == 1 { x } else { 1 };
        ring::mul(ring::mul(power, power), factor)
    })
}
