//! Queries and their decoding.

use std::ops::Range;

use rand::Rng;
use rayon::prelude::*;
use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use super::{
    A_BITS, B_BITS, DELTA, PLAIN_BITS, ROW_BYTES, SIZES, public_polys,
    ring::{self, N, Q_BITS},
};
use crate::{
    SecretRng,
    math::ring_secret::{RingSecret, add_noise},
    schemes::{Querier, Query, SchemeError, Secret, Seed, checks::check_answer},
};

/// The columns of a query that make one task for the pool.
const TASK: usize = 4;

pub(super) struct RingQuerier;

pub(super) struct Key(pub(super) RingSecret);

impl Key {
    pub(super) fn encrypt(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> Query {
        let mut seed = Seed::default();
        rng.fill_bytes(&mut seed);
        let polys = public_polys(&seed);
        let mut query = Query {
            head: seed.to_vec(),
            columns: vec![0; columns as usize * SIZES.query_column],
        };
        let tasks = query.columns.par_chunks_mut(TASK * SIZES.query_column);
        // Borrowed by the tasks, since a generator that is moved leaves its key behind unwiped.
        let mut rngs: Vec<_> = (0..tasks.len()).map(|_| rng.fork()).collect();
        let tasks = tasks.zip(&mut rngs).enumerate();
        tasks.for_each(|(task, (bytes, rng))| {
            // What is secret in here is overwritten in place by b_j, which is public.
            let mut b = [0; N];
            let columns = bytes.chunks_mut(SIZES.query_column);
            for (column, bytes) in ((task * TASK) as u64..).zip(columns) {
                polys.expand(column, &mut b);
                self.0.multiply(&mut b);
                let message = u64::conditional_select(&0, &DELTA, column.ct_eq(&wanted));
                b[0] = ring::add(b[0], message);
                add_noise(&mut b, rng);
                ring::pack(Q_BITS, &b, bytes);
            }
        });
        query
    }

    fn decrypt(&self, row: &[u8], plain: &mut [u8]) {
        let (a_bytes, b_bytes) = row.split_at(N * A_BITS / 8);
        let (mut product, mut b) = (Zeroizing::new([0; N]), [0; N]);
        ring::unpack(A_BITS, a_bytes, &mut product);
        ring::unpack(B_BITS, b_bytes, &mut b);
        self.0.multiply_wrapping::<A_BITS>(&mut product);
        let dropped = A_BITS - PLAIN_BITS;
        let plain = plain.as_chunks_mut().0;
        for ((plain, &product), b) in plain.iter_mut().zip(product.iter()).zip(b) {
            let phase = (b << (A_BITS - B_BITS)).wrapping_sub(product);
            *plain = ((phase.wrapping_add(1 << (dropped - 1)) >> dropped) as u16).to_le_bytes();
        }
    }
}

impl Querier for RingQuerier {
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>) {
        let key = Key(RingSecret::draw(rng));
        (key.encrypt(columns, wanted, rng), Box::new(key))
    }
}

impl Secret for Key {
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError> {
        check_answer(&SIZES, rows, &bytes)?;
        let mut plain = vec![0; rows.len() / SIZES.answer_row * ROW_BYTES];
        rows.par_chunks(SIZES.answer_row)
            .zip(plain.par_chunks_mut(ROW_BYTES))
            .for_each(|(row, plain)| self.decrypt(row, plain));
        plain.drain(..(bytes.start % ROW_BYTES as u64) as usize);
        plain.truncate((bytes.end - bytes.start) as usize);
        Ok(plain)
    }
}
