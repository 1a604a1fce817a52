//! What lets a cluster work: a sum does not depend on how its blocks are split.

use cbpir_core::{
    Layout, SchemeSpec, SecretRng, Shape,
    cbcpir::{self, Variant},
    data::random_record,
    lattice::{simplepir, xpir},
    plan::Plan,
    scheme::{Column, Job, Querier, Query, QueryRun},
};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

fn schemes() -> Vec<(SchemeSpec, Box<dyn Querier>)> {
    let mut all = vec![
        (SchemeSpec::Xpir, xpir::querier()),
        (
            SchemeSpec::Simplepir,
            simplepir::querier([7; 32], std::sync::Arc::new([])),
        ),
    ];
    for field in cbcpir::BaseField::ALL {
        let params = format!("{field}:n=7,k=2,s=3,v=1").parse().unwrap();
        all.push((
            SchemeSpec::cbcpir(params, 2),
            cbcpir::querier(params, Variant::Scrambled),
        ));
    }
    all
}

/// The answer, when each of `shares` is summed by itself from its own `Q_j` alone.
fn answer(plan: &Plan, data: &[u8], query: &Query, shares: &[Vec<u32>]) -> Vec<u8> {
    let (server, sizes, round) = (plan.server(), plan.sizes(), plan.last_round());
    let all: Vec<_> = data.chunks(round.column_bytes as usize).collect();
    let mut total = vec![0; round.rows as usize * sizes.sum_row];
    for blocks in shares.iter().filter(|blocks| !blocks.is_empty()) {
        let own = plan.query_columns(0, blocks);
        let bytes = |column| column as usize * sizes.query_column;
        let runs: Vec<_> = (own.iter())
            .map(|run| QueryRun {
                first_column: run.start,
                bytes: &query.columns[bytes(run.start)..bytes(run.end)],
            })
            .collect();
        let prepared = server.prepare(&query.head, &runs).unwrap();
        let columns: Vec<_> = own
            .into_iter()
            .flatten()
            .map(|j| Column {
                raw: all[j as usize],
                derived: None,
            })
            .collect();
        let mut sum = vec![0; total.len()];
        server.accumulate(
            &columns,
            0..round.rows,
            &mut [Job {
                query: &*prepared,
                sum: &mut sum,
            }],
        );
        server.merge(&mut total, &sum).unwrap();
    }
    let mut answer = vec![0; round.answer_bytes as usize];
    server.finish(&query.head, &total, &mut answer);
    answer
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_sum_over_any_split_of_the_blocks_is_the_single_workers_answer(
        slots in 1..30u64,
        group in 1..4u64,
        groups_in_a_block in 1..4u64,
        owners in prop::collection::vec(0..7usize, 30),
    ) {
        let layout = Layout::new(slots, 4096, group * groups_in_a_block).unwrap();
        let data = random_record(slots, 0, layout.bytes());
        let blocks = || 0..layout.blocks();
        let split: Vec<Vec<_>> = (0..7).map(|worker| blocks().filter(|&b| owners[b as usize] == worker).collect()).collect();
        for (scheme, querier) in schemes() {
            let plan = Plan::new(layout, scheme, Shape::covering(&layout, group, &[])).unwrap();
            let (query, _) = querier.query(plan.last_round().columns, 0, &mut SecretRng::insecure_from_seed(slots));
            let whole = answer(&plan, &data, &query, &[blocks().collect()]);
            prop_assert!(whole.iter().any(|&byte| byte != 0));
            prop_assert!(answer(&plan, &data, &query, &split) == whole, "{scheme}");
        }
    }
}
