//! `packed`'s attacks on every strand, and the same comparisons between strands.
//!
//! A batch has two more ways to go wrong and still work: buckets that share their a_c, and passes that
//! share a secret. A finding is the line of some wanted slot.

use super::{Batch, query_bits};
use crate::{
    audit::{
        Evidence, Verdict,
        lattice::{NO_NOISE, REUSED, SHARED},
    },
    math::ring::Poly,
    schemes::{
        Query, Seed,
        packed::{
            Public,
            attacks::{
                NO_SECRET, compare, compare_pieces, no_second_query, open_with, raised_column,
                solutions,
            },
            read_columns,
        },
    },
};

const SHARED_BY_BUCKETS: &str = "bucket differences (shared a_j)";
const REUSED_BY_PASSES: &str = "pass differences (reused secret)";

/// Runs each attack on a query whose passes have these `keys`, and names it beside its verdict.
pub(super) fn run(
    batch: &Batch,
    seed: &Seed,
    keys: &[[Poly; 2]],
    evidence: &Evidence<'_>,
) -> Vec<(&'static str, Verdict)> {
    let read = |query: &Query| -> Vec<Vec<u32>> {
        let words = read_columns(query_bits(evidence.columns), &query.columns);
        let strand =
            |first| Vec::from_iter(words.iter().skip(first).step_by(batch.strands()).copied());
        (0..batch.strands()).map(strand).collect()
    };
    let (strands, buckets) = (read(evidence.query), batch.buckets as usize);
    let passes = strands.chunks(buckets);
    let opened = passes.clone().zip(keys).flat_map(|(pass, keys)| {
        let secrets = solutions(&Public::new(seed), keys);
        let strands = pass.iter().enumerate();
        strands.map(move |(bucket, strand)| {
            open_with(&Public::of_bucket(seed, bucket), &secrets, strand)
        })
    });
    // A fault that makes all alike shows between any two neighbours, in one order or the other.
    let both_ways = |(a, b): (&Vec<u32>, &Vec<u32>)| [compare(a, b), compare(b, a)];
    let by_buckets = passes.flat_map(|pass| pass.iter().zip(&pass[1..]).flat_map(both_ways));
    let by_passes = strands.iter().zip(&strands[buckets..]).flat_map(both_ways);
    let by_queries = evidence.another.map_or_else(no_second_query, |another| {
        let others = read(&another());
        most_telling(strands.iter().zip(&others).map(|(a, b)| compare(a, b)))
    });
    let each = |attack: fn(&[u32]) -> Verdict| most_telling(strands.iter().map(|it| attack(it)));
    vec![
        (NO_NOISE, most_telling(opened)),
        (
            NO_SECRET,
            each(|strand| raised_column(strand.iter().copied())),
        ),
        (SHARED, each(compare_pieces)),
        (SHARED_BY_BUCKETS, most_telling(by_buckets)),
        (REUSED_BY_PASSES, most_telling(by_passes)),
        (REUSED, by_queries),
    ]
}

/// A line that was found comes before an attack that could not work, and that before nothing.
fn most_telling(verdicts: impl Iterator<Item = Verdict>) -> Verdict {
    let rank = |verdict: &Verdict| match verdict {
        Verdict::Found { .. } => 0,
        Verdict::Inconclusive { .. } => 1,
        Verdict::NothingFound => 2,
    };
    verdicts.min_by_key(rank).unwrap_or(Verdict::NothingFound)
}
