//! Finite fields and the matrix product over them.
//!
//! A product has three layers. `driver` cuts it into blocks that fit the caches. A method, one
//! for the prime fields and one for the binary ones, turns a block into products of plain words
//! or bits. A kernel, one for each method and instruction set, computes those.

#![allow(
    unreachable_pub,
    reason = "`Field::Method` reaches these items, which Rust before 1.95 does not see"
)]

mod ahead;
mod binary;
mod bits;
mod buffer;
mod driver;
mod factor;
mod isa;
mod prime;
mod symbols;
#[cfg(test)]
mod tests;

use std::fmt::Debug;

use crate::schemes::Pace;

pub use binary::{Gf2x16, Gf2x32, Gf32};
pub use factor::Factor;
pub use prime::{P32, P61};
pub use symbols::{OutOfRange, fill_uniform, pack_wire, wire_bytes, write_data};
pub(crate) use symbols::{add_sums, check_wire, read_data, unpack_wire};

/// A finite field of `q` elements. Every operation takes and returns symbols below `q`.
pub trait Field: Copy + Send + Sync + 'static {
    /// An element, as an integer below `q`. The default is zero.
    type Symbol: bytemuck::Pod + Eq + Default + Debug + Send + Sync + zeroize::DefaultIsZeroes;
    /// How matrices over this field are multiplied.
    type Method: driver::Method<Self>;

    /// The number of elements, `q`.
    const ORDER: u64;
    /// The bits of data that a symbol carries: ⌊log₂ q⌋.
    const DATA_BITS: u32 = Self::ORDER.ilog2();
    /// The bits that a symbol takes on the wire: ⌈log₂ q⌉.
    const WIRE_BITS: u32 = (Self::ORDER - 1).ilog2() + 1;
    /// The neutral element of [`Field::mul`].
    const ONE: Self::Symbol;
    /// Roughly what one multiply-add of a large matrix product takes on one AVX2 core.
    const SECONDS_PER_PRODUCT: f64;
    /// How other kernels compare.
    const PACE: Pace = Pace {
        avx512: 0.7,
        portable: 9.0,
    };
    /// The matrix product is near full speed on multiples of this many rows. Every product readies
    /// the right matrix anew, and fewer rows share that cost badly.
    const ROW_TILE: usize = 96;

    /// `a + b`.
    fn add(a: Self::Symbol, b: Self::Symbol) -> Self::Symbol;

    /// `a − b`.
    fn sub(a: Self::Symbol, b: Self::Symbol) -> Self::Symbol;

    /// `a · b`.
    fn mul(a: Self::Symbol, b: Self::Symbol) -> Self::Symbol;

    /// `a^(q−2)`: the inverse of `a`, or zero if `a` is zero.
    fn inv(a: Self::Symbol) -> Self::Symbol {
        let exponent = Self::ORDER - 2;
        (0..Self::WIRE_BITS).rev().fold(Self::ONE, |power, bit| {
            let square = Self::mul(power, power);
            match exponent >> bit & 1 {
                0 => square,
                _ => Self::mul(square, a),
            }
        })
    }

    /// The symbol with this number, if it is below `q`.
    #[inline]
    fn from_u64(value: u64) -> Option<Self::Symbol> {
        (value < Self::ORDER).then(|| bits::narrow(value))
    }

    /// The number of a symbol.
    #[inline]
    fn to_u64(symbol: Self::Symbol) -> u64 {
        bits::widen(symbol)
    }
}
