//! The client's part of the scheme, for a query that goes whole to one cluster.

use std::ops::Range;

use rayon::prelude::*;

use super::{
    Params, Variant,
    decode::Decoder,
    encode::{Half, Masks},
    matrix::Matrix,
    secrets::Secrets,
    with_field,
};
use crate::{
    SecretRng,
    math::field::Field,
    schemes::{Querier, Query, SchemeError, Secret},
};

/// Makes queries for `scanner(params, variant.halves())`. **Whoever gets one can read its index.**
///
/// Its `query` panics unless `wanted` is below `columns`.
pub fn querier(params: Params, variant: Variant) -> Box<dyn Querier> {
    Box::new(Whole { params, variant })
}

struct Whole {
    params: Params,
    variant: Variant,
}

impl Querier for Whole {
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>) {
        let roles = [None, Some(wanted)];
        let roles = &roles[roles.len() - usize::from(self.variant.halves())..];
        crate::schemes::leave_out_of_wasm();
        with_field!(self.params.field(), F => {
            let (halves, decoder) = draw_halves::<F>(self.params, roles, rng);
            let masks = Masks::draw(self.params, self.variant, columns, rng);
            (masks.query(&halves, rng), Box::new(decoder))
        })
    }
}

/// Draws independent secrets for each of `roles`: `None` for Q₁, and the wanted column for Q₂.
/// The decoder gives R₂ − R₁, where an absent half counts as zero.
pub(super) fn draw_halves<F: Field>(
    params: Params,
    roles: &[Option<u64>],
    rng: &mut SecretRng,
) -> (Vec<Half<F>>, Decoder<F>) {
    let mut rngs: Vec<_> = roles.iter().map(|_| rng.fork()).collect();
    let drawn = roles.par_iter().zip(&mut rngs).map(|(&wanted, rng)| {
        let mut p = Secrets::<F>::draw(params, rng).decoding_matrix();
        let half = Half::new(&p, wanted);
        if wanted.is_none() {
            p.negate();
        }
        (half, p)
    });
    let (halves, matrices): (Vec<_>, Vec<_>) = drawn.unzip();
    (halves, Decoder::new(Matrix::stack(&matrices)))
}

impl<F: Field> Secret for Decoder<F> {
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError> {
        self.bytes(rows, bytes, None)
    }
}
