//! Queries and their decoding.

use std::ops::Range;

use bytes::Bytes;
use rand::Rng;
use rayon::prelude::*;
use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use super::{DELTA, DIMENSION, ETA, SIZES, Vectors, WORD, dot, hint_bytes, words};
use crate::{
    SecretRng,
    math::noise,
    schemes::{Querier, Query, SchemeError, Secret, Seed, checks::check_answer},
};

/// The columns of a query, or rows of an answer, that make one task for the pool.
const TASK: usize = 1024;

pub(super) struct WordQuerier {
    vectors: Vectors,
    hint: Bytes,
}

pub(super) struct Key {
    pub(super) secret: Zeroizing<Vec<u32>>,
    hint: Bytes,
}

impl WordQuerier {
    pub(super) fn new(seed: &Seed, hint: Bytes) -> Self {
        let vectors = Vectors::new(seed);
        Self { vectors, hint }
    }

    pub(super) fn encrypt(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Key) {
        let mut secret = Zeroizing::new(vec![0u32; DIMENSION]);
        rng.fill_bytes(bytemuck::cast_slice_mut(&mut secret));

        let mut query = Query {
            head: Vec::new(),
            columns: vec![0; columns as usize * WORD],
        };
        let tasks = query.columns.as_chunks_mut::<WORD>().0.par_chunks_mut(TASK);
        // Borrowed by the tasks, since a generator that is moved leaves its key behind unwiped.
        let mut rngs: Vec<_> = (0..tasks.len()).map(|_| rng.fork()).collect();
        let tasks = tasks.zip(&mut rngs).enumerate();
        tasks.for_each(|(task, (words, rng))| {
            let mut a = [0; DIMENSION];
            for (column, word) in ((task * TASK) as u64..).zip(words) {
                self.vectors.expand(column, &mut a);
                let message = u32::conditional_select(&0, &DELTA, column.ct_eq(&wanted));
                *word = dot(bytemuck::cast_slice(&a), &secret)
                    .wrapping_add_signed(noise::binomial::<ETA>(rng))
                    .wrapping_add(message)
                    .to_le_bytes();
            }
        });
        let hint = self.hint.clone();
        (query, Key { secret, hint })
    }
}

impl Querier for WordQuerier {
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>) {
        let (query, key) = self.encrypt(columns, wanted, rng);
        (query, Box::new(key))
    }
}

impl Secret for Key {
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError> {
        check_answer(&SIZES, rows, &bytes)?;
        let hint = &self.hint;
        let (start, end) = (hint_bytes(bytes.start), hint_bytes(bytes.end));
        if end > hint.len() as u64 {
            return Err(SchemeError::Malformed(format!(
                "the hint has {} bytes, too few for this shape; download it again",
                hint.len()
            )));
        }
        let mut plain = vec![0; rows.len() / WORD];
        let hint = hint[start as usize..end as usize].par_chunks(TASK * DIMENSION * WORD);
        let tasks = (
            plain.par_chunks_mut(TASK),
            rows.par_chunks(TASK * WORD),
            hint,
        );
        tasks.into_par_iter().for_each(|(plain, rows, hint)| {
            let rows = words(rows).zip(hint.chunks(DIMENSION * WORD));
            for (byte, (word, hint)) in plain.iter_mut().zip(rows) {
                let phase = word.wrapping_sub(dot(hint, &self.secret));
                *byte = (phase.wrapping_add(DELTA / 2) >> DELTA.ilog2()) as u8;
            }
        });
        Ok(plain)
    }
}
