//! The ring, its public polynomials, and their coefficients on the wire.

use std::sync::LazyLock;

use tfhe_ntt::prime64::Plan;

use crate::{
    lattice::{
        Seed, check_size,
        stream::{STEP, Stream},
    },
    scheme::SchemeError,
};

/// The ring's degree.
pub(in crate::lattice) const N: usize = 2048;
/// The modulus, a prime: 2⁵⁰ − 33·2¹⁶ + 1.
pub(in crate::lattice) const Q: u64 = 1_125_899_904_679_937;
pub(in crate::lattice) const Q_BITS: usize = 50;

/// Coefficients, or the values of a transform.
pub(in crate::lattice) type Poly = [u64; N];

/// The negacyclic transform.
pub(in crate::lattice) static PLAN: LazyLock<Plan> =
    LazyLock::new(|| Plan::try_new(N, Q).expect("q is a prime that is 1 modulo 2N"));

/// Brings `x` from (−q, q) to [0, q), without a branch.
#[inline]
pub(super) fn lift(x: i64) -> u64 {
    (x + (x >> 63 & Q as i64)) as u64
}

/// Adds two numbers below q, without a branch.
#[inline]
pub(in crate::lattice) fn add(x: u64, y: u64) -> u64 {
    lift(x.wrapping_add(y).wrapping_sub(Q) as i64)
}

/// Adds the little-endian words of `terms` to those of `sums`. All are below q.
#[inline(always)]
pub(super) fn add_words(sums: &mut [u8], terms: &[u8]) {
    for (sum, &term) in sums.as_chunks_mut().0.iter_mut().zip(terms.as_chunks().0) {
        *sum = add(u64::from_le_bytes(*sum), u64::from_le_bytes(term)).to_le_bytes();
    }
}

/// Multiplies two public numbers modulo q.
pub(in crate::lattice) fn mul(x: u64, y: u64) -> u64 {
    (u128::from(x) * u128::from(y) % u128::from(Q)) as u64
}

/// ψ^rev(i), where ψ is the root that [`PLAN`] uses and rev reverses the bits of a position.
#[cfg(target_arch = "x86_64")]
pub(super) fn twiddles() -> Poly {
    // The transform of x starts with ψ.
    let mut x = [0; N];
    x[1] = 1;
    PLAN.fwd(&mut x);
    let (mut twiddles, mut power) = ([0; N], 1);
    for i in 0..N {
        twiddles[i.reverse_bits() >> (usize::BITS - N.ilog2())] = power;
        power = mul(power, x[0]);
    }
    twiddles
}

/// Rounds `x·2^bits/q` to the nearest integer, for `x` below q and at most 26 `bits`.
#[inline]
pub(super) fn switch(x: u64, bits: usize) -> u64 {
    // Dividing by 2⁵⁰ for q loses less than 1/4, so the estimate is short by at most 1.
    let estimate = x >> (Q_BITS - bits);
    let rest = (x << bits).wrapping_sub(estimate.wrapping_mul(Q));
    estimate + u64::from(rest > Q / 2)
}

/// The public polynomials `a_j` of one round.
pub(in crate::lattice) struct Polys(Stream);

impl Polys {
    pub(in crate::lattice) fn new(seed: &Seed) -> Self {
        Self(Stream::new("cbpir v1 xpir public polynomials", seed))
    }

    /// The polynomials that a query's `head` stands for.
    pub(in crate::lattice) fn from_head(head: &[u8]) -> Result<Self, SchemeError> {
        let mut seed = Seed::default();
        check_size("the head of an xpir query", head, seed.len() as u64)?;
        seed.copy_from_slice(head);
        Ok(Self::new(&seed))
    }

    /// The coefficients of `a_j`: the low 50 bits of each word of the stream, if they are below q.
    pub(in crate::lattice) fn expand(&self, column: u64, a: &mut Poly) {
        let low_bits = |word: u64| word & ((1 << Q_BITS) - 1);
        self.0.fill(column, 0, bytemuck::cast_slice_mut(a));
        a.iter_mut().for_each(|word| *word = low_bits(*word));
        if all_reduced(a.iter().copied()) {
            return;
        }
        // One polynomial in 250,000 comes here.
        let words = (0..).flat_map(|step| {
            let mut words = [0; STEP / size_of::<u64>()];
            let bytes = bytemuck::cast_slice_mut(&mut words);
            self.0.fill(column, step, bytes);
            words.map(low_bits)
        });
        for (coefficient, word) in a.iter_mut().zip(words.filter(|&word| word < Q)) {
            *coefficient = word;
        }
    }
}

/// Whether all `values` are below q.
#[inline]
pub(super) fn all_reduced(values: impl Iterator<Item = u64>) -> bool {
    // Without an early exit or a 64-bit comparison, this vectorises on any x86-64.
    values.fold(0, |signs, x| signs | x | (Q - 1).wrapping_sub(x)) >> 63 == 0
}

/// Writes the low `BITS` bits of each value, least significant first, to N·`BITS`/8 `bytes`.
pub(in crate::lattice) fn pack<const BITS: usize>(values: &Poly, bytes: &mut [u8]) {
    for (values, bytes) in values.chunks_exact(8).zip(bytes.chunks_exact_mut(BITS)) {
        let mut words = [0u64; 8];
        for (i, value) in values.iter().enumerate() {
            let shifted = u128::from(value & ((1 << BITS) - 1)) << (i * BITS % 64);
            words[i * BITS / 64] |= shifted as u64;
            words[i * BITS / 64 + 1] |= (shifted >> 64) as u64;
        }
        bytes.copy_from_slice(&bytemuck::bytes_of(&words)[..BITS]);
    }
}

/// The inverse of [`pack`].
pub(in crate::lattice) fn unpack<const BITS: usize>(bytes: &[u8], values: &mut Poly) {
    for (values, bytes) in values.chunks_exact_mut(8).zip(bytes.chunks_exact(BITS)) {
        for (i, value) in values.iter_mut().enumerate() {
            let start = (i * BITS / 8).min(BITS - 8);
            let word: u64 = bytemuck::pod_read_unaligned(&bytes[start..start + 8]);
            *value = word >> (i * BITS - 8 * start) & ((1 << BITS) - 1);
        }
    }
}

/// Reads the `b_j` of one column of a query.
pub(in crate::lattice) fn read_column(bytes: &[u8], b: &mut Poly) -> Result<(), SchemeError> {
    unpack::<Q_BITS>(bytes, b);
    check_reduced("an xpir query", b.iter().copied())
}

/// Fails unless all `values` are below q.
pub(super) fn check_reduced(
    what: &str,
    values: impl Iterator<Item = u64>,
) -> Result<(), SchemeError> {
    if all_reduced(values) {
        return Ok(());
    }
    let message = format!("{what} holds a number that is not below the modulus {Q}");
    Err(SchemeError::Malformed(message))
}
