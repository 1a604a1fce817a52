//! Retrievals through the scheme's two halves, held against the paper.

mod algebra;
mod attacks;
mod params;
mod recipe;
mod retrieval;

use rand::Rng;

use super::{BaseField, Params, scanner};
use crate::{
    SecretRng,
    schemes::{Accumulator, Column, Query, QueryRun},
};

/// Small codes over `field`: the least possible, and two whose rows do not end on a byte.
fn small_codes(field: BaseField) -> [Params; 3] {
    [(2, 1, 2, 1), (7, 4, 3, 2), (9, 2, 5, 2)]
        .map(|(n, k, s, v)| Params::new(field, n, k, s, v).unwrap())
}

/// Columns of one length.
struct Database(Vec<Vec<u8>>);

impl Database {
    fn random(columns: usize, bytes: usize, rng: &mut SecretRng) -> Self {
        let mut data = vec![vec![0; bytes]; columns];
        data.iter_mut().for_each(|column| rng.fill_bytes(column));
        Self(data)
    }

    /// The whole answer, as two workers and a coordinator would compute it.
    fn answer(&self, params: Params, halves: u8, query: &Query) -> Vec<u8> {
        let scanner = scanner(params, halves).unwrap();
        let sizes = scanner.sizes();
        assert_eq!(query.columns.len(), self.0.len() * sizes.query_column);
        scanner.check_query(&query.columns).unwrap();
        let rows = sizes.rows_of(&(0..self.0[0].len() as u64));
        let share = self.0.len().div_ceil(2);
        let shares = self
            .0
            .chunks(share)
            .zip(query.columns.chunks(share * sizes.query_column));
        let mut total = vec![0; rows.end as usize * sizes.sum_row];
        for (worker, (columns, bytes)) in shares.enumerate() {
            let first_column = (worker * share) as u64;
            let run = QueryRun {
                first_column,
                bytes,
            };
            let query = &*scanner.load_query(&query.head, &[run]).unwrap();
            let columns: Vec<_> = columns
                .iter()
                .map(|raw| Column { raw, derived: None })
                .collect();
            let sum = &mut vec![0; total.len()];
            scanner.accumulate(&columns, rows.clone(), &mut [Accumulator { query, sum }]);
            scanner.merge(&mut total, sum).unwrap();
        }
        let mut answer = vec![0; rows.end as usize * sizes.answer_row];
        scanner.finish(&query.head, &total, &mut answer);
        answer
    }
}
