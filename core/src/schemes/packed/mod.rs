//! SimplePIR's scan, with the hint kept on the server and cancelled there by ring packing.
//!
//! A row of a column is N signed bytes. With a ternary secret s, Δ = ⌊q/2⁸⌋, γ = 2²⁶ and τ_g for
//! x → x^g, a query is two key-switching keys and one coefficient of some b_c for each column:
//!
//! ```text
//! y   = w·s  + e  + γ·τ_5(s)
//! y′  = w′·s + e′ + γ·τ_−1(s)
//! b_c = a_c·s + e_c + Δ·x^i·[column c·N + i is wanted]
//! ```
//!
//! The scan `Σ_j X^j·Q_j` gives Δ times the wanted bytes, hidden by terms that are linear in s and
//! follow from the table and the a_c alone. For each row, `prepare` has rewritten those terms as
//! `M·y + u′·y′ + mask·s`. The server subtracts the first two, which the row's prepared block
//! stands for. The client has downloaded the masks, and subtracts the third.
//!
//! This is the ring packing of InsPIRe, in the matrix form of ReinsPIRe.

mod attacks;
mod batch;
mod kernel;
mod noise;
mod prepare;
mod querier;
mod scanner;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use self::batch::{Batch, BatchQuerier, Ticket};
pub(crate) use self::prepare::longest_column;
use super::{
    Preparer, Querier, Scanner, Scheme, SchemeError, Seed, Setup, Sizes, checks::check_size,
};
use crate::{
    Simd,
    audit::{Evidence, Finding},
    math::{
        byte_scan::{SHARED_QUERIES, WORD},
        ring::{self, N, Poly, Polys, Q, Q_BITS},
    },
};

/// What a plaintext byte is scaled by.
const DELTA: u64 = Q >> u8::BITS;
/// The keys hold functions of the secret times γ, which is 2 to this power.
const GAMMA_BITS: u32 = 26;
/// The g of the τ_g that each key switches from: 5 and −1, which generate all odd g modulo 2N.
const GENERATORS: [usize; 2] = [5, 2 * N - 1];
/// The bits of a coefficient of an answer.
const ANSWER_BITS: usize = 10;
/// The bits of a coefficient of a mask.
const MASK_BITS: usize = 17;

const KEY_BYTES: usize = N * Q_BITS / 8;
/// The bytes of one row's mask.
const MASK_BYTES: usize = N * MASK_BITS / 8;

/// N little-endian `i32`. A prepared block is the N rows of M in this form, and then u′.
type Words = [u8; N * WORD];

const SIZES: Sizes = Sizes {
    row_bits: 8 * N as u64,
    head: 2 * KEY_BYTES,
    query_column: WORD,
    loaded_column: WORD,
    sum_row: N * WORD,
    answer_row: N * ANSWER_BITS / 8,
    row_tile: 2,
    shared_queries: SHARED_QUERIES,
    prepared_block: (N + 1) * size_of::<Words>(),
};

/// The scheme.
pub struct Packed;

impl Scheme for Packed {
    fn name(&self) -> &'static str {
        "packed"
    }

    fn summary(&self) -> &'static str {
        "Private, with the least traffic, from a table that was prepared for it"
    }

    fn is_private(&self) -> bool {
        true
    }

    fn preparer(&self) -> Option<&'static dyn Preparer> {
        Some(&prepare::Packing)
    }

    fn scanner(&self) -> Result<Arc<dyn Scanner>, SchemeError> {
        Ok(Arc::new(scanner::PackingScanner(Simd::current())))
    }

    fn querier(&self, setup: Option<Setup>) -> Result<Box<dyn Querier>, SchemeError> {
        let setup = Setup::required(setup, self.name())?;
        Ok(Box::new(querier::PackingQuerier(setup)))
    }

    fn columns_to_attack(&self) -> u64 {
        attacks::MIN_COLUMNS as u64
    }

    fn attack(&self, evidence: &Evidence<'_>) -> Result<Vec<Finding>, SchemeError> {
        crate::schemes::leave_out_of_wasm();
        let public = Public::new(&evidence.required_seed()?);
        let keys = read_keys(&evidence.query.head)?;
        Ok(Finding::timed_together(|| {
            attacks::run(&public, &keys, evidence)
        }))
    }
}

/// The public polynomials of one table.
struct Public {
    polys: Polys,
    /// Where in the stream a_0 is.
    first_piece: u64,
}

impl Public {
    fn new(seed: &Seed) -> Self {
        Self::of_bucket(seed, 0)
    }

    /// One secret asks all buckets of a batch, so they share w and w′, and must share no a_c.
    fn of_bucket(seed: &Seed, bucket: usize) -> Self {
        Self {
            polys: Polys::new("cbpir v1 packed public polynomials", seed),
            first_piece: 2 + ((bucket as u64) << 32),
        }
    }

    /// w and w′, which hide the keys.
    fn of_keys(&self) -> [Poly; 2] {
        [0, 1].map(|position| self.at(position))
    }

    /// The a_c that hides the c-th piece of N columns.
    fn of_piece(&self, c: usize) -> Poly {
        self.at(self.first_piece + c as u64)
    }

    fn at(&self, position: u64) -> Poly {
        let mut poly = [0; N];
        self.polys.expand(position, &mut poly);
        poly
    }
}

/// Reads y and y′ from the head of a query.
fn read_keys(head: &[u8]) -> Result<[Poly; 2], SchemeError> {
    check_size("the head of a packed query", head, SIZES.head as u64)?;
    let mut keys = [[0; N]; 2];
    for (key, bytes) in keys.iter_mut().zip(head.chunks(KEY_BYTES)) {
        ring::unpack(Q_BITS, bytes, key);
    }
    let coefficients = keys.as_flattened().iter().copied();
    ring::check_reduced("a key of a packed query", coefficients)?;
    Ok(keys)
}

/// Reads the `Q_j` of so many `bits` in `wire`, and scales each to the modulus 2³².
fn read_columns(bits: usize, wire: &[u8]) -> Vec<u32> {
    let count = wire.len() * 8 / bits;
    let mut words = Vec::with_capacity(count.next_multiple_of(N));
    let (mut padded, mut piece) = (vec![0; N * bits / 8], [0; N]);
    for bytes in wire.chunks(padded.len()) {
        padded[..bytes.len()].copy_from_slice(bytes);
        ring::unpack(bits, &padded, &mut piece);
        words.extend(piece.iter().map(|&x| (x << (32 - bits)) as u32));
    }
    words.truncate(count);
    words
}

/// Writes `words`, each in so many `bits`.
fn write_columns(bits: usize, mut words: impl Iterator<Item = u32>) -> Vec<u8> {
    let mut wire = Vec::new();
    loop {
        let (mut piece, start) = ([0; N], wire.len());
        let taken = piece.iter_mut().zip(&mut words);
        let count = taken.map(|(x, word)| *x = word.into()).count();
        wire.resize(start + N * bits / 8, 0);
        ring::pack(bits, &piece, &mut wire[start..]);
        if count < N {
            wire.truncate(start + (count * bits).div_ceil(8));
            return wire;
        }
    }
}
