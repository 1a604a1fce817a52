//! What each attack finds, given only a query's bytes and the public parameters.

use crate::{
    SecretRng,
    math::field::{Gf32, P32},
    schemes::cbcpir::{BaseField, Mask, Params, Variant, matrix::Matrix, querier, split_query},
};
use crate::{
    audit::{Attack, Finding, Verdict, View},
    schemes::cbcpir::{
        attacks::{self, Seen, columns_needed},
        table_1,
    },
};

fn small(field: BaseField) -> Params {
    Params::new(field, 12, 6, 3, 1).unwrap()
}

fn query(params: Params, variant: Variant, columns: u64, wanted: u64) -> Vec<u8> {
    let rng = &mut SecretRng::insecure_from_seed(columns << 32 | wanted);
    querier(params, variant)
        .query(columns, wanted, rng)
        .0
        .columns
}

fn verdict(findings: &[Finding], attack: Attack, view: View) -> &Verdict {
    let found = findings
        .iter()
        .find(|f| (f.attack, f.view) == (attack, view));
    &found.unwrap().verdict
}

/// The linear attack finds every variant's index, the subquery attack only HHW's, and neither finds
/// anything in one half of the others.
fn finds_what_it_should(params: Params, variant: Variant, columns: u64, wanted: u64) {
    let query = query(params, variant, columns, wanted);
    let findings = attacks::attack(params, variant.halves(), &query);
    assert_eq!(findings.len(), if variant == Variant::Hhw { 2 } else { 6 });
    for finding in findings {
        let expected = match (variant, finding.attack, finding.view) {
            (Variant::Hhw, ..) | (_, Attack::Linear, View::Whole) => {
                Verdict::Found { column: wanted }
            }
            _ => Verdict::NothingFound,
        };
        assert_eq!(
            finding.verdict, expected,
            "{params} {variant} {columns}: {finding:?}"
        );
    }
}

#[test]
fn linear_finds_every_variant_subquery_only_hhw_and_neither_one_half() {
    let least = "gf32:n=2,k=1,s=2,v=1".parse().unwrap();
    for params in BaseField::ALL.map(small).into_iter().chain([least]) {
        for variant in Variant::ALL {
            let needed = columns_needed(params, variant.halves());
            for (columns, wanted) in [(needed, 0), (needed, needed - 1), (40, 2), (40, 39)] {
                finds_what_it_should(params, variant, columns, wanted);
            }
        }
    }
}

#[test]
fn the_default_set_leaks_as_soon_as_there_are_more_than_2ns_over_delta_columns() {
    assert_eq!(columns_needed(Params::default(), 2), 13);
    finds_what_it_should(Params::default(), Variant::Scrambled, 13, 5);
}

#[test]
fn too_few_columns_are_inconclusive() {
    let params = small(BaseField::P32);
    for variant in Variant::ALL {
        let needed = columns_needed(params, variant.halves());
        for columns in [1, needed - 1] {
            let findings = attacks::attack(
                params,
                variant.halves(),
                &query(params, variant, columns, 0),
            );
            let linear = verdict(&findings, Attack::Linear, View::Whole);
            assert_eq!(*linear, Verdict::too_few_columns(needed));
            let unsure = |f: &Finding| matches!(f.verdict, Verdict::Inconclusive { .. });
            assert!(columns > 1 || findings.iter().all(unsure));
        }
    }
}

#[test]
fn a_query_in_which_every_column_stands_out_is_inconclusive() {
    let params = small(BaseField::P32);
    let zeros = vec![0; query(params, Variant::Hhw, 9, 0).len()];
    let findings = attacks::attack(params, 1, &zeros);
    let reason = "9 columns stand out".to_owned();
    assert_eq!(
        *verdict(&findings, Attack::Subquery, View::Whole),
        Verdict::Inconclusive { reason }
    );
}

#[test]
fn the_ranks_from_one_elimination_are_those_of_each_subquery() {
    let params = small(BaseField::Gf32);
    for (variant, columns) in [(Variant::Hhw, 2), (Variant::Hhw, 6), (Variant::Beta, 7)] {
        let (query, halves) = (query(params, variant, columns, 1), variant.halves());
        let blocks: Vec<_> = query.chunks(query.len() / columns as usize).collect();
        let rank_without = |j| {
            let rest = [&blocks[..j], &blocks[j + 1..]].concat().concat();
            let width = usize::from(halves) * params.half_width();
            Matrix::<Gf32>::from_wire(&rest, width).unwrap().rank()
        };
        let expected: Vec<_> = (0..blocks.len()).map(rank_without).collect();
        let seen = Seen::<Gf32>::new(params, halves, &query);
        assert_eq!(seen.subquery_ranks(&(0..halves)), expected);
    }
}

#[test]
fn comparing_ranks_across_the_joined_halves_finds_the_index_too() {
    let params = small(BaseField::P32);
    for variant in [Variant::Beta, Variant::Scrambled] {
        let query = query(params, variant, 10, 4);
        let verdict = Seen::<P32>::new(params, 2, &query).subquery(0..2);
        assert_eq!(verdict, Verdict::Found { column: 4 });
    }
}

/// Two halves of the small P32 code, side by side.
fn joined(first: &[u8], second: &[u8]) -> Vec<u8> {
    let rows = first.chunks(36 * 4).zip(second.chunks(36 * 4));
    rows.flat_map(|(first, second)| [first, second].concat())
        .collect()
}

#[test]
fn two_operators_find_nothing_until_they_collude() {
    let params = small(BaseField::P32);
    let (q1, q2, _) = split_query(params, 10, 7, &mut SecretRng::insecure_from_seed(1));
    for half in [&q1, &q2] {
        let findings = attacks::attack(params, 1, &half.columns);
        assert!(findings.iter().all(|f| f.verdict == Verdict::NothingFound));
    }
    let findings = attacks::attack(params, 2, &joined(&q1.columns, &q2.columns));
    assert_eq!(
        *verdict(&findings, Attack::Linear, View::Whole),
        Verdict::Found { column: 7 }
    );
}

#[test]
fn a_reused_mask_leaks_with_its_first_half_and_without() {
    let (params, rng) = (small(BaseField::P32), &mut SecretRng::insecure_from_seed(2));
    let (mask, q1, _) = Mask::new(params, Variant::Scrambled, 10, rng).unwrap();
    let [a, b] = [3, 8].map(|wanted| mask.query(wanted, rng).0.columns);
    let findings = attacks::attack(params, 2, &joined(&q1.columns, &a));
    assert_eq!(
        *verdict(&findings, Attack::Linear, View::Whole),
        Verdict::Found { column: 3 }
    );

    // Q₂·P₂ − Q₂′·P₂′ is (e₃ − e₈) ⊗ I, so the rank falls by δ without those two blocks alone.
    let both = joined(&a, &b);
    let blocks: Vec<_> = both.chunks(both.len() / 10).collect();
    let rank_without = |left_out: [usize; 2]| {
        let kept = (0..10).filter(|j| !left_out.contains(j));
        let rest: Vec<_> = kept.flat_map(|j| blocks[j]).copied().collect();
        Matrix::<P32>::from_wire(&rest, 72).unwrap().rank()
    };
    assert_eq!([[3, 8], [3, 4], [0, 1]].map(rank_without), [60, 72, 72]);
}

#[test]
fn table_1_follows_from_its_formulas() {
    // The paper's column for the modified subquery attack rounds h in more than one way.
    let modified_subquery = [317.07, 153.58, 176.0, 160.0, 128.0, 122.0];
    let packing = [1.0, 1.0, 1.0, 31.0 / 32.0, 1.0, 60.0 / 61.0];
    let table = table_1();
    assert_eq!(table.len(), 6);
    for (i, row) in table.iter().enumerate() {
        let (computed, paper) = (row.computed, row.paper);
        assert_eq!(computed.rate, paper.rate);
        assert_eq!(
            computed.information_set_bits.floor(),
            paper.information_set_bits
        );
        assert_eq!(computed.subspace_bits.round(), paper.subspace_bits);
        assert!((computed.modified_subquery_bits - modified_subquery[i]).abs() < 0.01);
        assert!((row.reached_rate / paper.rate - packing[i]).abs() < 1e-5);
    }
}
