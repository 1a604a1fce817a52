//! The ring Z_q\[x\]/(x^N + 1), its public polynomials, and their coefficients on the wire.

use std::sync::LazyLock;

use tfhe_ntt::prime64::Plan;

use crate::{
    math::stream::{STEP, Stream},
    schemes::{SchemeError, Seed},
};

/// The ring's degree.
pub(crate) const N: usize = 2048;
/// The modulus, a prime: 2⁵⁰ − 33·2¹⁶ + 1.
pub(crate) const Q: u64 = 1_125_899_904_679_937;
pub(crate) const Q_BITS: usize = 50;

/// Coefficients, or the values of a transform.
pub(crate) type Poly = [u64; N];

/// The negacyclic transform.
pub(crate) static PLAN: LazyLock<Plan> =
    LazyLock::new(|| Plan::try_new(N, Q).expect("q is a prime that is 1 modulo 2N"));

/// Brings `x` from (−q, q) to [0, q), without a branch.
#[inline]
pub(crate) fn lift(x: i64) -> u64 {
    (x + (x >> 63 & Q as i64)) as u64
}

/// The residue of `x` that is nearest to zero.
#[inline]
pub(crate) fn centre(x: u64) -> i64 {
    x as i64 - i64::from(x > Q / 2) * Q as i64
}

/// Adds two numbers below q, without a branch.
#[inline]
pub(crate) fn add(x: u64, y: u64) -> u64 {
    lift(x.wrapping_add(y).wrapping_sub(Q) as i64)
}

/// Adds the little-endian words of `terms` to those of `sums`. All are below q.
#[inline(always)]
pub(crate) fn add_words(sums: &mut [u8], terms: &[u8]) {
    for (sum, &term) in sums.as_chunks_mut().0.iter_mut().zip(terms.as_chunks().0) {
        *sum = add(u64::from_le_bytes(*sum), u64::from_le_bytes(term)).to_le_bytes();
    }
}

/// Multiplies two public numbers modulo q.
pub(crate) fn mul(x: u64, y: u64) -> u64 {
    (u128::from(x) * u128::from(y) % u128::from(Q)) as u64
}

/// Adds `poly(x^g)` to `sum` for an odd `g`, without a branch on any coefficient.
pub(crate) fn add_automorphism(sum: &mut Poly, g: usize, poly: &Poly) {
    for (i, &x) in poly.iter().enumerate() {
        let power = i * g % (2 * N);
        let term = if power < N { x } else { lift(-(x as i64)) };
        sum[power % N] = add(sum[power % N], term);
    }
}

/// Where a transform has the value at ψ to this odd `exponent`, which is below 2N.
pub(crate) fn position(exponent: usize) -> usize {
    (exponent / 2).reverse_bits() >> (usize::BITS - N.ilog2())
}

/// ψ^rev(i), where ψ is the root that [`PLAN`] uses and rev reverses the bits of a position.
pub(crate) fn twiddles() -> Poly {
    // The transform of x starts with ψ.
    let mut x = [0; N];
    x[1] = 1;
    PLAN.fwd(&mut x);
    let (mut twiddles, mut power) = ([0; N], 1);
    for i in 0..N {
        twiddles[position(2 * i + 1)] = power;
        power = mul(power, x[0]);
    }
    twiddles
}

/// Rounds `x·2^bits/q` to the nearest integer, for `x` below q and at most 32 `bits`.
#[inline]
pub(crate) fn switch(x: u64, bits: usize) -> u64 {
    // This is x·2⁵⁰/q, short by less than 2. So the estimate is short by at most 1.
    let scaled = x + (((x >> 22) * ((1 << Q_BITS) - Q)) >> (Q_BITS - 22));
    let estimate = scaled >> (Q_BITS - bits);
    let rest = (x << bits).wrapping_sub(estimate.wrapping_mul(Q));
    estimate + u64::from(rest > Q / 2)
}

/// Public polynomials `a_j`, expanded from a seed.
pub(crate) struct Polys(Stream);

impl Polys {
    /// Each scheme has a `label` of its own, so that no two share a polynomial.
    pub(crate) fn new(label: &str, seed: &Seed) -> Self {
        Self(Stream::new(label, seed))
    }

    /// The coefficients of `a_j`: the low 50 bits of each word of the stream, if they are below q.
    pub(crate) fn expand(&self, column: u64, a: &mut Poly) {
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
pub(crate) fn all_reduced(values: impl Iterator<Item = u64>) -> bool {
    // Without an early exit or a 64-bit comparison, this vectorises on any x86-64.
    values.fold(0, |signs, x| signs | x | (Q - 1).wrapping_sub(x)) >> 63 == 0
}

/// Writes the low 8 to 56 `bits` of each value, least significant first, to N·`bits`/8 `bytes`.
#[inline(always)]
pub(crate) fn pack(bits: usize, values: &Poly, bytes: &mut [u8]) {
    for (values, bytes) in values.chunks_exact(8).zip(bytes.chunks_exact_mut(bits)) {
        let mut words = [0u64; 8];
        for (i, value) in values.iter().enumerate() {
            let shifted = u128::from(value & ((1 << bits) - 1)) << (i * bits % 64);
            words[i * bits / 64] |= shifted as u64;
            words[i * bits / 64 + 1] |= (shifted >> 64) as u64;
        }
        bytes.copy_from_slice(&bytemuck::bytes_of(&words)[..bits]);
    }
}

/// The inverse of [`pack`].
#[inline(always)]
pub(crate) fn unpack(bits: usize, bytes: &[u8], values: &mut Poly) {
    for (values, bytes) in values.chunks_exact_mut(8).zip(bytes.chunks_exact(bits)) {
        for (i, value) in values.iter_mut().enumerate() {
            let start = (i * bits / 8).min(bits - 8);
            let word: u64 = bytemuck::pod_read_unaligned(&bytes[start..start + 8]);
            *value = word >> (i * bits - 8 * start) & ((1 << bits) - 1);
        }
    }
}

/// Fails unless all `values` are below q.
pub(crate) fn check_reduced(
    what: &str,
    values: impl Iterator<Item = u64>,
) -> Result<(), SchemeError> {
    if all_reduced(values) {
        return Ok(());
    }
    let message = format!("{what} holds a number that is not below the modulus {Q}");
    Err(SchemeError::Malformed(message))
}
