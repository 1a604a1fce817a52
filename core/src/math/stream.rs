//! The public stream that each column's `a_j` is read from.
//!
//! It is AES-128 in counter mode. The key is the first 16 bytes that BLAKE3 derives from the seed
//! under the scheme's label, and column j starts at the big-endian counter j·2⁶⁴.

use aes::{
    Aes128Enc, Block,
    cipher::{BlockCipherEncrypt, KeyInit},
};

use crate::schemes::Seed;

/// The bytes that one counter value yields.
pub(crate) const STEP: usize = 16;

pub(crate) struct Stream(Aes128Enc);

impl Stream {
    pub(crate) fn new(label: &str, seed: &Seed) -> Self {
        let derived = blake3::derive_key(label, seed);
        let key: [u8; 16] = std::array::from_fn(|i| derived[i]);
        Self(Aes128Enc::new(&key.into()))
    }

    /// Fills `bytes`, a multiple of [`STEP`], from `column`'s stream after `skipped` steps.
    #[inline]
    pub(crate) fn fill(&self, column: u64, skipped: u64, bytes: &mut [u8]) {
        let (counters, rest) = bytes.as_chunks_mut::<STEP>();
        debug_assert!(rest.is_empty());
        for (step, counter) in (skipped..).zip(counters.iter_mut()) {
            counter[..8].copy_from_slice(&column.to_be_bytes());
            counter[8..].copy_from_slice(&step.to_be_bytes());
        }
        let counters = Block::cast_slice_from_core_mut(counters);
        self.0.encrypt_blocks(counters);
    }
}
