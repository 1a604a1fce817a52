//! Queries and their decoding.

use std::ops::Range;

use bytes::Bytes;
use rayon::prelude::*;
use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use super::{
    ANSWER_BITS, DELTA, GAMMA_BITS, GENERATORS, KEY_BYTES, MASK_BITS, MASK_BYTES, Public, SIZES,
    noise::query_bits, write_columns,
};
use crate::{
    SecretRng,
    math::{
        ring::{self, N, Poly, Q_BITS},
        ring_secret::{RingSecret, add_noise},
    },
    schemes::{Querier, Query, SchemeError, Secret, Setup, checks::check_answer},
};

pub(super) struct PackingQuerier(pub(super) Setup);

pub(super) struct Key {
    pub(super) secret: RingSecret,
    pub(super) masks: Bytes,
}

impl Querier for PackingQuerier {
    fn query(&self, columns: u64, wanted: u64, rng: &mut SecretRng) -> (Query, Box<dyn Secret>) {
        let (public, secret) = (Public::new(&self.0.seed), RingSecret::draw(rng));
        let bits = query_bits(columns);
        let query = Query {
            head: encrypt_keys(&public, &secret, |key| add_noise(key, rng)),
            columns: encrypt_columns(&public, &secret, bits, columns, wanted, rng),
        };
        let masks = self.0.download.clone();
        (query, Box::new(Key { secret, masks }))
    }
}

/// Makes y and y′. Tests of the attacks pass an `add_noise` that does not.
pub(super) fn encrypt_keys(
    public: &Public,
    secret: &RingSecret,
    mut add_noise: impl FnMut(&mut Poly),
) -> Vec<u8> {
    let mut scaled = Zeroizing::new([0; N]);
    scaled[0] = 1 << GAMMA_BITS;
    secret.multiply(&mut scaled);

    let mut head = vec![0; SIZES.head];
    // What is secret in here is overwritten in place by the keys, which are public.
    let mut keys = public.of_keys();
    for ((key, g), bytes) in (keys.iter_mut().zip(GENERATORS)).zip(head.chunks_mut(KEY_BYTES)) {
        secret.multiply(key);
        ring::add_automorphism(key, g, &scaled);
        add_noise(key);
        ring::pack(Q_BITS, key, bytes);
    }
    head
}

/// Makes every `Q_j`, as the client sends them.
pub(super) fn encrypt_columns(
    public: &Public,
    secret: &RingSecret,
    bits: usize,
    columns: u64,
    wanted: u64,
    rng: &mut SecretRng,
) -> Vec<u8> {
    let words = encrypt_words(public, secret, bits, columns, wanted, rng);
    write_columns(bits, words.into_iter())
}

/// Makes every `Q_j` in so many `bits`, a piece of N columns from each a_c.
pub(super) fn encrypt_words(
    public: &Public,
    secret: &RingSecret,
    bits: usize,
    columns: u64,
    wanted: u64,
    rng: &mut SecretRng,
) -> Vec<u32> {
    let mut words = vec![0; columns as usize];
    // Borrowed by the tasks, since a generator that is moved leaves its key behind unwiped.
    let mut rngs: Vec<_> = words.chunks(N).map(|_| rng.fork()).collect();
    let pieces = words.par_chunks_mut(N).zip(&mut rngs).enumerate();
    pieces.for_each(|(piece, (words, rng))| {
        let b = encrypt_zeros(public, secret, piece, rng);
        for ((column, word), &x) in ((piece * N) as u64..).zip(words).zip(b.iter()) {
            let message = u64::conditional_select(&0, &DELTA, column.ct_eq(&wanted));
            *word = ring::switch(ring::add(x, message), bits) as u32;
        }
    });
    words
}

/// a_c·s + e_c for one `piece`.
pub(super) fn encrypt_zeros(
    public: &Public,
    secret: &RingSecret,
    piece: usize,
    rng: &mut SecretRng,
) -> Box<Zeroizing<Poly>> {
    // Boxed, since a polynomial that is moved leaves a copy behind unwiped.
    let mut b = Box::new(Zeroizing::new(public.of_piece(piece)));
    secret.multiply(&mut b);
    add_noise(&mut b, rng);
    b
}

/// Decodes one `row` of an answer into its `plain` bytes.
pub(super) fn decrypt(secret: &RingSecret, row: &[u8], mask: &[u8], plain: &mut [u8]) {
    let (mut product, mut answer) = (Zeroizing::new([0; N]), [0; N]);
    ring::unpack(MASK_BITS, mask, &mut product);
    ring::unpack(ANSWER_BITS, row, &mut answer);
    secret.multiply_wrapping::<MASK_BITS>(&mut product);
    let dropped = MASK_BITS - u8::BITS as usize;
    for ((byte, &product), answer) in plain.iter_mut().zip(product.iter()).zip(answer) {
        let phase = (answer << (MASK_BITS - ANSWER_BITS)).wrapping_sub(product);
        *byte = (phase.wrapping_add(1 << (dropped - 1)) >> dropped) as u8;
    }
}

impl Secret for Key {
    fn decode(self: Box<Self>, rows: &[u8], bytes: Range<u64>) -> Result<Vec<u8>, SchemeError> {
        check_answer(&SIZES, rows, &bytes)?;
        let wanted = SIZES.rows_of(&bytes);
        let (masks, rest) = self.masks.as_chunks::<MASK_BYTES>();
        if wanted.end > masks.len() as u64 || !rest.is_empty() {
            return Err(SchemeError::Malformed(format!(
                "the mask has {} bytes, which does not fit this shape; download it again",
                self.masks.len()
            )));
        }
        let masks = &masks[wanted.start as usize..wanted.end as usize];
        let mut plain = vec![0; masks.len() * N];
        let rows = rows.par_chunks(SIZES.answer_row);
        let rows = (rows, masks, plain.par_chunks_mut(N)).into_par_iter();
        rows.for_each(|(row, mask, plain)| decrypt(&self.secret, row, mask, plain));
        plain.drain(..(bytes.start % N as u64) as usize);
        plain.truncate((bytes.end - bytes.start) as usize);
        Ok(plain)
    }
}
