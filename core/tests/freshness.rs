//! Secrets as the client really draws them. Decoding would work with stale or weak ones too.

use std::collections::HashSet;

use cbpir_core::{
    Layout, SchemeSpec, SecretRng, Shape,
    format::random_record,
    plan::Plan,
    schemes::{
        Setup,
        cbcpir::{Params, split_query},
    },
};

#[test]
fn two_operators_get_a_mask_of_independent_symbols() {
    let params: Params = "gf2-32:n=6,k=2,s=2,v=1".parse().unwrap();
    let (columns, delta) = (5, params.delta());
    let rng = &mut SecretRng::insecure_from_seed(1);
    let mut symbols = HashSet::new();
    for _ in 0..2 {
        // The answers of an identity matrix to Q₁ and of zeros to Q₂ decode to S itself.
        let (first, _, secret) = split_query(params, columns as u64, 3, rng);
        let (zeros, bytes) = (vec![0; first.columns.len()], 4 * columns * delta * delta);
        let mask = secret
            .decode(&first.columns, &zeros, 0..bytes as u64)
            .unwrap();
        symbols.extend(mask.chunks(4).map(<[u8]>::to_vec));
    }
    assert_eq!(symbols.len(), 2 * columns * delta * delta);
}

#[test]
fn each_private_query_has_a_key_of_its_own() {
    let layout = Layout::new(8, 4096, 8).unwrap();
    let rng = &mut SecretRng::insecure_from_seed(2);
    for spec in SchemeSpec::private() {
        let plan = Plan::new(layout, spec, Shape::covering(&layout, 1, &[])).unwrap();
        let (scheme, round) = (spec.scheme(), plan.last_round());
        let setup = scheme.preparer().map(|preparer| Setup {
            seed: [7; 32],
            download: random_record(1, 0, preparer.download_bytes(round)).into(),
        });
        let querier = scheme.querier(setup).unwrap();
        let answer = random_record(2, 0, round.answer_bytes);
        // What is sent, and what the secret makes of one and the same answer.
        let [first, second] = [(); 2].map(|()| {
            let (query, secret) = querier.query(round.columns, 0, rng);
            let decoded = secret.decode(&answer, 0..4096).unwrap();
            [query.head, query.columns, decoded]
        });
        for (first, second) in first.iter().zip(&second) {
            let equal = first.iter().zip(second).filter(|(a, b)| a == b).count();
            let count = first.len();
            assert!(equal < 4 + count / 64, "{spec}: {equal} of {count} equal");
        }
    }
}
