//! What lets a cluster work: a sum does not depend on how its blocks are split.

use cbpir_core::{
    Layout, SchemeSpec, SecretRng, Shape,
    format::random_record,
    plan::Plan,
    schemes::{
        InMemory,
        cbcpir::{self, BaseField, Variant},
    },
};
use rand::RngExt;

/// Every scheme, and CB-cPIR over every field.
fn schemes() -> Vec<SchemeSpec> {
    let cbcpir = BaseField::ALL.map(|field| SchemeSpec::Cbcpir {
        params: format!("{field}:n=7,k=2,s=3,v=1").parse().unwrap(),
        halves: 2,
    });
    [SchemeSpec::private(), cbcpir.into()].concat()
}

#[test]
fn the_sum_over_any_split_of_the_blocks_is_the_single_workers_answer() {
    let rng = &mut SecretRng::insecure_from_seed(2);
    // Blocks of one column, and then a last block and a last column that are short.
    for (slots, group, block_slots) in [(13, 1, 1), (29, 2, 6)] {
        let layout = Layout::new(slots, 4096, block_slots).unwrap();
        let data = random_record(slots, 0, layout.bytes());
        for scheme in schemes() {
            let plan = Plan::new(layout, scheme, Shape::covering(&layout, group, &[])).unwrap();
            let table = InMemory::new(plan.clone(), &data).unwrap();
            let querier = match scheme {
                // Only its client knows the variant.
                SchemeSpec::Cbcpir { params, .. } => cbcpir::querier(params, Variant::Scrambled),
                _ => table.querier().unwrap(),
            };
            let (query, _) = querier.query(plan.last_round().columns, 0, rng);
            let whole = table.answer(&query, &[(0..plan.blocks()).collect()]);
            assert!(whole.as_ref().unwrap().iter().any(|&byte| byte != 0));

            // With one for each block, some workers have nothing but a prepared block.
            let apart: Vec<_> = (0..plan.blocks()).map(|block| vec![block]).collect();
            assert!(table.answer(&query, &apart) == whole, "{scheme}");
            for workers in 2..8 {
                let mut shares = vec![Vec::new(); workers];
                for block in 0..plan.blocks() {
                    shares[rng.random_range(0..workers)].push(block);
                }
                let split = table.answer(&query, &shares);
                assert!(split == whole, "{scheme} {shares:?}");
            }
        }
    }
}
