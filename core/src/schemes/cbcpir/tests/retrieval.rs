//! Whole, amortised and split retrievals, and what happens to bad bytes.

use std::ops::Range;

use rand::RngExt;

use super::{Database, small_codes};
use crate::{
    SecretRng,
    schemes::{
        QueryRun, SchemeError,
        cbcpir::{BaseField, Mask, Params, Variant, querier, scanner, split_query},
    },
};

/// The rows of `answer` that hold `bytes`.
fn rows<'a>(params: Params, halves: u8, answer: &'a [u8], bytes: &Range<u64>) -> &'a [u8] {
    let sizes = scanner(params, halves).unwrap().sizes();
    let rows = sizes.rows_of(bytes);
    &answer[rows.start as usize * sizes.answer_row..rows.end as usize * sizes.answer_row]
}

fn slice(column: &[u8], bytes: &Range<u64>) -> Vec<u8> {
    column[bytes.start as usize..bytes.end as usize].to_vec()
}

fn retrieves(params: Params, variant: Variant, data: &Database, wanted: usize, bytes: Range<u64>) {
    let rng = &mut SecretRng::insecure_from_seed(bytes.end);
    let (query, secret) = querier(params, variant).query(data.0.len() as u64, wanted as u64, rng);
    let answer = data.answer(params, variant.halves(), &query);
    let got = secret.decode(
        rows(params, variant.halves(), &answer, &bytes),
        bytes.clone(),
    );
    assert_eq!(
        got,
        Ok(slice(&data.0[wanted], &bytes)),
        "{params} {variant} {bytes:?}"
    );
}

fn is_malformed<T>(result: Result<T, SchemeError>, reason: &str) -> bool {
    matches!(result, Err(SchemeError::Malformed(message)) if message.contains(reason))
}

#[test]
fn every_set_of_the_paper_retrieves_a_column() {
    let data = Database::random(3, 4096, &mut SecretRng::insecure_from_seed(1));
    for (_, params) in Params::TABLE {
        retrieves(params, Variant::Scrambled, &data, 2, 0..4096);
    }
}

#[test]
fn any_stretch_of_any_column_comes_back() {
    let rng = &mut SecretRng::insecure_from_seed(2);
    for params in BaseField::ALL.into_iter().flat_map(small_codes) {
        for variant in Variant::ALL {
            for columns in [1, 2, 7] {
                let data = Database::random(columns, 2003, rng);
                let start = rng.random_range(0..=2003);
                let bytes = start..rng.random_range(start..=2003);
                retrieves(params, variant, &data, rng.random_range(0..columns), bytes);
            }
            for (fill, wanted, bytes) in [(0, 0, 0..500), (0xFF, 3, 0..500), (7, 1, 333..333)] {
                retrieves(
                    params,
                    variant,
                    &Database(vec![vec![fill; 500]; 4]),
                    wanted,
                    bytes,
                );
            }
        }
    }
}

#[test]
fn an_answer_of_many_tasks_decodes_in_order() {
    let data = Database::random(2, 400_000, &mut SecretRng::insecure_from_seed(3));
    let params = "gf32:n=21,k=10,s=5,v=2".parse().unwrap();
    retrieves(params, Variant::Beta, &data, 1, 77..399_999);
}

#[test]
fn one_answered_mask_serves_many_queries() {
    let rng = &mut SecretRng::insecure_from_seed(4);
    let data = Database::random(5, 1500, rng);
    for params in BaseField::ALL.map(|field| small_codes(field)[1]) {
        for variant in [Variant::Beta, Variant::Scrambled] {
            let (mask, q1, secret) = Mask::new(params, variant, 5, rng).unwrap();
            let r1 = secret.decode(&data.answer(params, 1, &q1)).unwrap();
            for (wanted, bytes) in [(0, 0..1500), (4, 701..1203), (4, 1499..1500)] {
                let (q2, secret) = mask.query(wanted, rng);
                let answer = data.answer(params, 1, &q2);
                let got = secret.decode(rows(params, 1, &answer, &bytes), bytes.clone(), &r1);
                assert_eq!(got, Ok(slice(&data.0[wanted as usize], &bytes)));
            }
        }
    }
    assert!(Mask::new(Params::default(), Variant::Hhw, 5, rng).is_err());
}

#[test]
fn the_answers_of_two_operators_give_the_column() {
    let rng = &mut SecretRng::insecure_from_seed(5);
    let data = Database::random(4, 1500, rng);
    for params in BaseField::ALL.into_iter().flat_map(small_codes) {
        let bytes = 613..1400;
        let (q1, q2, secret) = split_query(params, 4, 3, rng);
        let answers = [q1, q2].map(|query| data.answer(params, 1, &query));
        let [first, second] = answers
            .each_ref()
            .map(|answer| rows(params, 1, answer, &bytes));
        assert_eq!(
            secret.decode(first, second, bytes.clone()),
            Ok(slice(&data.0[3], &bytes))
        );
    }
}

#[test]
fn a_mask_answer_that_is_short_or_of_another_mask_is_refused() {
    let rng = &mut SecretRng::insecure_from_seed(6);
    let (params, data) = (
        small_codes(BaseField::P32)[2],
        Database::random(2, 500, rng),
    );
    let (mask, q1, secret) = Mask::new(params, Variant::Scrambled, 2, rng).unwrap();
    let answer = data.answer(params, 1, &q1);
    let short = secret.decode(rows(params, 1, &answer, &(0..100))).unwrap();
    let decode = |mask: &Mask, rng: &mut _| mask.query(0, rng).1.decode(&answer, 0..500, &short);
    assert!(is_malformed(decode(&mask, rng), "do not cover"));
    let (other, _, secret) = Mask::new(params, Variant::Scrambled, 2, rng).unwrap();
    assert!(is_malformed(decode(&other, rng), "another mask"));
    assert!(is_malformed(
        secret.decode(&answer[1..]),
        "whole number of rows"
    ));
    let (_, _, secret) = split_query(params, 2, 0, rng);
    assert!(is_malformed(
        secret.decode(&[], &answer, 0..500),
        "two operators"
    ));
}

#[test]
fn a_bad_answer_is_an_error() {
    let rng = &mut SecretRng::insecure_from_seed(7);
    for params in [BaseField::P32, BaseField::P61].map(|field| small_codes(field)[1]) {
        let row = scanner(params, 2).unwrap().sizes().answer_row;
        let backwards = Range { start: 1, end: 0 };
        for (answer, bytes, reason) in [
            (vec![0xFF; row], 0..1, "not below"),
            (vec![0; row - 1], 0..1, "bytes of the answer"),
            (vec![0; 2 * row], 0..1, "bytes of the answer"),
            (vec![0; row], 0..u64::MAX, "bytes of the answer"),
            (vec![], backwards, "bytes of the answer"),
        ] {
            let (_, secret) = querier(params, Variant::Scrambled).query(2, 1, rng);
            assert!(is_malformed(secret.decode(&answer, bytes), reason));
        }
    }
}

#[test]
fn a_bad_query_or_partial_sum_is_an_error() {
    for params in [BaseField::P32, BaseField::P61].map(|field| small_codes(field)[1]) {
        let scanner = scanner(params, 2).unwrap();
        let sizes = scanner.sizes();
        let prepare = |head: &[u8], bytes: &[u8]| {
            scanner.load_query(
                head,
                &[QueryRun {
                    first_column: 0,
                    bytes,
                }],
            )
        };
        for (query, reason) in [
            (vec![0xFF; sizes.query_column], "not below q"),
            (
                vec![0; sizes.query_column + sizes.answer_row],
                "whole number of columns",
            ),
        ] {
            assert!(is_malformed(scanner.check_query(&query), reason));
            assert!(is_malformed(prepare(&[], &query), reason));
        }
        assert!(is_malformed(prepare(&[0], &[]), "no head"));

        let mut sum = vec![1; sizes.sum_row];
        assert!(is_malformed(
            scanner.merge(&mut sum, &vec![0xFF; sizes.sum_row]),
            "not below q"
        ));
        assert!(is_malformed(scanner.merge(&mut sum, &[0; 8]), "whole rows"));
        assert_eq!(sum, vec![1; sizes.sum_row]);
    }
}
