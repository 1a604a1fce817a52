//! Symbols to and from bytes: random ones, the wire, the data and partial sums.

use rand::Rng;

use super::{Field, bits};
use crate::SecretRng;

/// Some bytes hold a number that is no symbol of the field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a symbol is not below the order of the field")]
pub struct OutOfRange;

/// Draws every symbol independently and exactly uniformly.
pub fn fill_uniform<F: Field>(rng: &mut SecretRng, out: &mut [F::Symbol]) {
    for run in out.chunks_mut(2048) {
        rng.fill_bytes(bytemuck::cast_slice_mut(run));
        let wire = |value: u64| bits::narrow(value & bits::mask(F::WIRE_BITS));
        for symbol in run.iter_mut() {
            *symbol = wire(F::to_u64(*symbol));
        }
        if check::<F>(run.iter().copied()).is_err() {
            for symbol in run {
                while F::to_u64(*symbol) >= F::ORDER {
                    *symbol = wire(rng.next_u64());
                }
            }
        }
    }
}

/// The bytes that a row of so many `symbols` takes on the wire.
pub fn wire_bytes<F: Field>(symbols: usize) -> usize {
    (symbols * F::WIRE_BITS as usize).div_ceil(8)
}

/// Writes one row for the wire: [`Field::WIRE_BITS`] for each symbol, lowest bit first, and zeros
/// up to a whole byte.
///
/// # Panics
///
/// Unless `out` has [`wire_bytes`].
pub fn pack_wire<F: Field>(symbols: &[F::Symbol], out: &mut [u8]) {
    bits::write(symbols, F::WIRE_BITS, out);
}

/// Reads a row that [`pack_wire`] wrote. The bits after the last symbol are ignored.
///
/// # Panics
///
/// Unless `bytes` has [`wire_bytes`].
pub(crate) fn unpack_wire<F: Field>(bytes: &[u8], out: &mut [F::Symbol]) -> Result<(), OutOfRange> {
    assert_eq!(bytes.len(), wire_bytes::<F>(out.len()));
    bits::read(bytes, F::WIRE_BITS, 0, out);
    check::<F>(out.iter().copied())
}

/// Fails where [`unpack_wire`] would on a row of so many `symbols`.
///
/// # Panics
///
/// Unless `bytes` has [`wire_bytes`].
pub(crate) fn check_wire<F: Field>(bytes: &[u8], symbols: usize) -> Result<(), OutOfRange> {
    const RUN: usize = 256;
    assert_eq!(bytes.len(), wire_bytes::<F>(symbols));
    if F::ORDER.is_power_of_two() {
        return Ok(());
    }
    let mut run = [F::Symbol::default(); RUN];
    let mut runs = bytes.chunks(wire_bytes::<F>(RUN)).enumerate();
    runs.try_for_each(|(i, bytes)| unpack_wire::<F>(bytes, &mut run[..RUN.min(symbols - i * RUN)]))
}

/// Cuts `column` into symbols of [`Field::DATA_BITS`], lowest bit first, and fills `out` with those
/// from `first_symbol` on. Bits past the end of the column are zero.
#[inline]
pub(crate) fn read_data<F: Field>(column: &[u8], first_symbol: u64, out: &mut [F::Symbol]) {
    bits::read(column, F::DATA_BITS, first_symbol, out);
}

/// The bytes that `read_data` would cut into these symbols. Any higher bits are dropped.
pub fn write_data<F: Field>(symbols: &[F::Symbol]) -> Vec<u8> {
    let mut bytes = vec![0; (symbols.len() * F::DATA_BITS as usize).div_ceil(8)];
    bits::write(symbols, F::DATA_BITS, &mut bytes);
    bytes
}

/// Adds `other` to `sum`, or fails with `sum` unchanged. Both are whole little-endian
/// [`Field::Symbol`]s at any alignment.
///
/// # Panics
///
/// If their lengths differ.
pub(crate) fn add_sums<F: Field>(sum: &mut [u8], other: &[u8]) -> Result<(), OutOfRange> {
    assert_eq!(sum.len(), other.len());
    let size = size_of::<F::Symbol>();
    let symbols = || other.chunks_exact(size).map(bytemuck::pod_read_unaligned);
    check::<F>(symbols())?;
    add_to::<F>(sum, symbols());
    Ok(())
}

/// Adds `symbols` to the unaligned ones in `sums`, as far as both go.
#[inline(always)]
pub(super) fn add_to<F: Field>(sums: &mut [u8], symbols: impl Iterator<Item = F::Symbol>) {
    for (sum, symbol) in sums.chunks_exact_mut(size_of::<F::Symbol>()).zip(symbols) {
        let total = F::add(bytemuck::pod_read_unaligned(sum), symbol);
        sum.copy_from_slice(bytemuck::bytes_of(&total));
    }
}

/// Has no early exit, so that it is vectorised.
fn check<F: Field>(symbols: impl Iterator<Item = F::Symbol>) -> Result<(), OutOfRange> {
    let bad = symbols.fold(false, |bad, symbol| bad | (F::to_u64(symbol) >= F::ORDER));
    if bad { Err(OutOfRange) } else { Ok(()) }
}
