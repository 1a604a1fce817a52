//! Which workers keep a block, and which of them sums it. Both are pure functions.

use std::cmp::Reverse;

use cbpir_core::Hash;

/// For each block, the workers that should keep it, as positions in `workers`.
///
/// This is rendezvous hashing with bounded load: every pair of a block and a worker has a score,
/// and pairs are taken best first while the block lacks replicas and the worker has room. Scores
/// depend on the block's hash, so a block that an update keeps stays where it is, and small tables
/// do not all land on the same workers.
pub(crate) fn place(
    blocks: &[Hash],
    workers: &[&str],
    replicas: usize,
    declines: impl Fn(usize, usize) -> bool,
) -> Vec<Vec<usize>> {
    let mut pairs = Vec::with_capacity(blocks.len() * workers.len());
    for (worker, id) in workers.iter().enumerate() {
        for (block, hash) in blocks.iter().enumerate() {
            let score = blake3::keyed_hash(hash.as_bytes(), id.as_bytes());
            if !declines(worker, block) {
                pairs.push((
                    Reverse(score.as_bytes().first_chunk::<8>().copied()),
                    block,
                    worker,
                ));
            }
        }
    }
    pairs.sort_unstable();

    let replicas = replicas.min(workers.len());
    let fair = blocks.len() * replicas / workers.len().max(1);
    let mut keepers = vec![Vec::new(); blocks.len()];
    let mut loads = vec![0; workers.len()];
    // The last pass is for blocks whose only workers with room already have them, or decline them.
    for room in [fair, fair + 1, usize::MAX] {
        for &(_, block, worker) in &pairs {
            let keepers = &mut keepers[block];
            if keepers.len() < replicas && loads[worker] < room && !keepers.contains(&worker) {
                keepers.push(worker);
                loads[worker] += 1;
            }
        }
    }
    // That can leave a worker short, which then takes its best blocks from those that have too many.
    for &(_, block, worker) in &pairs {
        let keepers = &mut keepers[block];
        if loads[worker] < fair
            && !keepers.contains(&worker)
            && let Some(keeper) = keepers.iter_mut().rfind(|keeper| loads[**keeper] > fair)
        {
            loads[*keeper] -= 1;
            loads[worker] += 1;
            *keeper = worker;
        }
    }
    keepers
}

/// For each block, one of its `holders`, so that loads are even. Every block needs a holder.
///
/// Ties go to the first worker from `turn` on. Equal arguments give equal results, which lets a
/// worker serve concurrent queries in one scan.
pub(crate) fn assign(holders: &[Vec<usize>], workers: usize, turn: usize) -> Vec<usize> {
    let mut loads = vec![0; workers];
    let lightest = |loads: &[usize], block: usize| {
        let order =
            |&worker: &usize| (loads[worker], (worker + workers - turn % workers) % workers);
        holders[block]
            .iter()
            .copied()
            .min_by_key(order)
            .expect("every block has a holder")
    };
    let mut chosen = Vec::with_capacity(holders.len());
    for block in 0..holders.len() {
        chosen.push(lightest(&loads, block));
        loads[chosen[block]] += 1;
    }
    // Each move lowers the sum of the squared loads, so this ends.
    let mut moved = true;
    while std::mem::take(&mut moved) {
        for (block, current) in chosen.iter_mut().enumerate() {
            let other = lightest(&loads, block);
            if loads[other] + 1 < loads[*current] {
                loads[*current] -= 1;
                loads[other] += 1;
                (*current, moved) = (other, true);
            }
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn hashes(blocks: u32) -> Vec<Hash> {
        (0..blocks)
            .map(|block| Hash::of(&block.to_le_bytes()))
            .collect()
    }

    fn placed(blocks: u32, ids: &[String], replicas: usize) -> BTreeSet<(usize, String)> {
        let names: Vec<_> = ids.iter().map(String::as_str).collect();
        let keepers = place(&hashes(blocks), &names, replicas, |_, _| false)
            .into_iter()
            .enumerate();
        keepers
            .flat_map(|(b, all)| all.into_iter().map(move |w| (b, ids[w].clone())))
            .collect()
    }

    fn ids(cluster: usize, count: usize) -> Vec<String> {
        (0..count)
            .map(|worker| format!("host-{cluster}-{worker}:7701"))
            .collect()
    }

    #[test]
    fn every_block_gets_its_replicas_and_loads_are_even() {
        for (blocks, workers, replicas) in
            [(1, 7, 2), (33, 1, 2), (33, 5, 2), (64, 7, 3), (5, 3, 1)]
        {
            let ids = ids(0, workers);
            let pairs = placed(blocks, &ids, replicas);
            for block in 0..blocks as usize {
                assert_eq!(
                    pairs.iter().filter(|p| p.0 == block).count(),
                    replicas.min(workers)
                );
            }
            let fair = pairs.len() / workers;
            for id in &ids {
                let load = pairs.iter().filter(|pair| pair.1 == *id).count();
                assert!(
                    load.abs_diff(fair) <= 2,
                    "{load} blocks where {fair} are fair"
                );
            }
        }
    }

    #[test]
    fn no_worker_is_left_below_its_fair_share() {
        for cluster in 0..500 {
            let (ids, fair) = (ids(cluster, 3), 8);
            let pairs = placed(12, &ids, 2);
            let loads = ids
                .iter()
                .map(|id| pairs.iter().filter(|pair| pair.1 == *id).count());
            assert_eq!(loads.collect::<Vec<_>>(), [fair; 3], "cluster {cluster}");
        }
    }

    #[test]
    fn the_order_of_the_workers_does_not_matter() {
        let mut reversed = ids(1, 5);
        reversed.reverse();
        assert_eq!(placed(40, &ids(1, 5), 2), placed(40, &reversed, 2));
    }

    #[test]
    fn joining_or_leaving_moves_little_more_than_one_share() {
        let (mut moved, mut shares) = (0, 0);
        for (cluster, workers) in (0..10).flat_map(|c| (3..9).map(move |w| (c, w))) {
            let (before, after) = (ids(cluster, workers), ids(cluster, workers + 1));
            moved += placed(64, &after, 2)
                .difference(&placed(64, &before, 2))
                .count();
            shares += 128 / (workers + 1);
        }
        assert!(
            moved as f64 <= 1.3 * shares as f64,
            "{moved} moves for shares of {shares}"
        );
    }

    #[test]
    fn tables_of_one_block_land_on_different_workers() {
        let keeper = |block: &Hash| place(&[*block], &["a", "b", "c"], 1, |_, _| false)[0][0];
        assert_eq!(
            hashes(20).iter().map(keeper).collect::<BTreeSet<_>>().len(),
            3
        );
    }

    #[test]
    fn a_declined_block_goes_to_another_worker() {
        let first = place(&hashes(8), &["a", "b", "c"], 1, |_, _| false)[3][0];
        let again = place(&hashes(8), &["a", "b", "c"], 1, |worker, block| {
            (worker, block) == (first, 3)
        });
        assert_eq!(again[3].len(), 1);
        assert_ne!(again[3], [first]);
        assert!(place(&hashes(1), &["a"], 1, |_, _| true)[0].is_empty());
    }

    #[test]
    fn a_query_is_spread_evenly_over_the_holders() {
        for workers in 2..8 {
            let ids = ids(2, workers);
            let names: Vec<_> = ids.iter().map(String::as_str).collect();
            let holders = place(&hashes(33), &names, 2, |_, _| false);
            let chosen = assign(&holders, workers, 0);
            assert!(
                chosen
                    .iter()
                    .zip(&holders)
                    .all(|(worker, all)| all.contains(worker))
            );
            let busiest = (0..workers)
                .map(|w| chosen.iter().filter(|&&c| c == w).count())
                .max();
            assert!(busiest.unwrap() <= 33usize.div_ceil(workers) + 1);
        }
        let turns: Vec<_> = (0..2)
            .map(|turn| assign(&[vec![0, 1]], 2, turn)[0])
            .collect();
        assert_eq!(turns, [0, 1]);
    }
}
