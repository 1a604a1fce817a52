//! Secrets as the client really draws them. Decoding would work with stale or weak ones too.

use std::{collections::HashSet, sync::Arc};

use cbpir_core::{
    SecretRng,
    cbcpir::{Params, split_query},
    data::random_record,
    lattice::{simplepir, xpir},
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
fn each_lattice_query_has_a_key_of_its_own() {
    let hint = Arc::new(random_record(1, 0, simplepir::hint_bytes(4096)));
    let schemes = [
        (xpir::querier(), 11_264),
        (simplepir::querier([7; 32], hint), 4 * 4096),
    ];
    let rng = &mut SecretRng::insecure_from_seed(2);
    for (querier, answer_bytes) in schemes {
        let answer = random_record(2, 0, answer_bytes);
        let decoded =
            [(); 2].map(|()| querier.query(1, 0, rng).1.decode(&answer, 0..4096).unwrap());
        let equal = decoded[0]
            .iter()
            .zip(&decoded[1])
            .filter(|(a, b)| a == b)
            .count();
        assert!(equal < 64, "{equal} of 4096 bytes are equal");
    }
}
