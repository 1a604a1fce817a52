use super::*;
use crate::SecretRng;

/// Makes one test for each field out of every generic function named.
macro_rules! for_each_field {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            for_each_field!(@cases $test: gf32 Gf32, gf2_16 Gf2x16, gf2_32 Gf2x32, p32 P32, p61 P61);
        }
    )+};
    (@cases $test:ident: $($name:ident $field:ident),+) => {$(
        #[test]
        fn $name() {
            super::$test::<crate::math::field::$field>();
        }
    )+};
}

mod arithmetic;
mod simd_products;
mod symbols;

fn random<F: Field>(count: usize, seed: u64) -> Vec<F::Symbol> {
    let mut symbols = vec![F::Symbol::default(); count];
    fill_uniform::<F>(&mut SecretRng::insecure_from_seed(seed), &mut symbols);
    symbols
}

fn largest<F: Field>() -> F::Symbol {
    F::from_u64(F::ORDER - 1).unwrap()
}

/// Bytes with a prime period, which no tile or word shares.
fn pattern(count: usize) -> Vec<u8> {
    (0..count).map(|i| (i % 251 * 167) as u8).collect()
}

/// Value number `index` of a stream, taken one bit at a time.
fn value_at(bytes: &[u8], bits: u32, index: usize) -> u64 {
    let bit = |at: usize| {
        bytes
            .get(at / 8)
            .map_or(0, |byte| u64::from(byte >> (at % 8) & 1))
    };
    (0..bits as usize)
        .map(|i| bit(index * bits as usize + i) << i)
        .sum()
}

/// The bytes of `symbols`, after one more.
fn misaligned<F: Field>(symbols: &[F::Symbol]) -> Vec<u8> {
    [&[0], bytemuck::cast_slice(symbols)].concat()
}
