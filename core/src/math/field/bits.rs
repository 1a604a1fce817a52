//! Streams of values of a fixed number of bits, lowest bit first.
//!
//! Eight values of `bits` bits fill `bits` whole bytes, so both directions work on groups of
//! eight. They are inlined into callers whose `bits` is a constant, which fixes every shift.

use bytemuck::Pod;

const GROUP: usize = 8;
/// A group of bytes is spread within one word, by halving its runs until each value has a byte.
/// For each halving: the values in a half, and the lowest bit of each run.
const HALVINGS: [(u32, u64); 3] = [(4, 1), (2, 0x1_0000_0001), (1, 0x1_0001_0001_0001)];

/// The low bits of `value`, as an unsigned integer type.
#[inline(always)]
pub(super) fn narrow<T: Pod>(value: u64) -> T {
    bytemuck::pod_read_unaligned(&value.to_le_bytes()[..size_of::<T>()])
}

/// An unsigned integer of any type, as a `u64`.
#[inline(always)]
pub(super) fn widen<T: Pod>(value: T) -> u64 {
    let mut bytes = [0; 8];
    bytes[..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(&value));
    u64::from_le_bytes(bytes)
}

/// A word with its low `bits` set.
#[inline(always)]
pub(super) const fn mask(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

/// Fills `out` with the values from number `first` on. Bits past the end of `bytes` are zero.
#[inline(always)]
pub(super) fn read<T: Pod>(bytes: &[u8], bits: u32, first: u64, out: &mut [T]) {
    let step = bits as usize;
    let from = |byte: u64| &bytes[byte.min(bytes.len() as u64) as usize..];
    if step == 8 * size_of::<T>() {
        let bytes = from(first.saturating_mul(size_of::<T>() as u64));
        return copy_padded(bytes, bytemuck::cast_slice_mut(out));
    }
    let mut bytes = from((first / GROUP as u64).saturating_mul(bits.into()));
    let mut skip = (first % GROUP as u64) as usize;
    let mut out = out;
    while !out.is_empty() {
        let whole = (out.len() / GROUP).min(bytes.len().saturating_sub(8) / step);
        if skip == 0 && whole > 0 {
            let (groups, rest) = out.split_at_mut(whole * GROUP);
            for (group, bytes) in groups
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(bytes.windows(step + 8).step_by(step))
            {
                *group = read_group(bytes, bits);
            }
            (bytes, out) = (&bytes[whole * step..], rest);
            continue;
        }
        let group: [T; GROUP] = if bytes.len() >= step + 8 {
            read_group(bytes, bits)
        } else {
            let mut padded = [0; 72];
            copy_padded(bytes, &mut padded);
            read_group(&padded, bits)
        };
        let (some, rest) = out.split_at_mut(out.len().min(GROUP - skip));
        some.copy_from_slice(&group[skip..skip + some.len()]);
        (bytes, out, skip) = (&bytes[step.min(bytes.len())..], rest, 0);
    }
}

/// Stores the low `bits` of each value in `out`, which has just the bytes that they need.
#[inline(always)]
pub(super) fn write<T: Pod>(values: &[T], bits: u32, out: &mut [u8]) {
    let step = bits as usize;
    assert_eq!(out.len(), (values.len() * step).div_ceil(8));
    if step == 8 * size_of::<T>() {
        return out.copy_from_slice(bytemuck::cast_slice(values));
    }
    let (groups, rest) = values.as_chunks::<GROUP>();
    let (whole, tail) = out.split_at_mut(groups.len() * step);
    for (group, out) in groups.iter().zip(whole.chunks_exact_mut(step)) {
        out.copy_from_slice(&write_group(group, bits)[..step]);
    }
    let mut last = [T::zeroed(); GROUP];
    last[..rest.len()].copy_from_slice(rest);
    tail.copy_from_slice(&write_group(&last, bits)[..tail.len()]);
}

fn copy_padded(bytes: &[u8], out: &mut [u8]) {
    let (present, missing) = out.split_at_mut(bytes.len().min(out.len()));
    present.copy_from_slice(&bytes[..present.len()]);
    missing.fill(0);
}

/// Needs `bits + 8` bytes, since it loads whole words.
#[inline(always)]
fn read_group<T: Pod>(bytes: &[u8], bits: u32) -> [T; GROUP] {
    let bytes = &bytes[..bits as usize + 8];
    let word = |at: usize| bytemuck::pod_read_unaligned::<u64>(&bytes[at..at + 8]);
    if size_of::<T>() == 1 {
        let spread = |x: u64, (values, lanes): (u32, u64)| {
            let low = mask(values * bits) * lanes;
            x & low | (x >> (values * bits) & low) << (values * 8)
        };
        let x = HALVINGS.into_iter().fold(word(0), spread);
        return bytemuck::pod_read_unaligned(&x.to_le_bytes());
    }
    let mut group = [T::zeroed(); GROUP];
    for (i, value) in group.iter_mut().enumerate() {
        let (at, shift) = (i * bits as usize / 8, i as u32 * bits % 8);
        let mut x = word(at) >> shift;
        if shift + bits > 64 {
            x |= u64::from(bytes[at + 8]) << (64 - shift);
        }
        *value = narrow(x & mask(bits));
    }
    group
}

#[inline(always)]
fn write_group<T: Pod>(group: &[T; GROUP], bits: u32) -> [u8; 64] {
    let mut words = [0u64; 8];
    if size_of::<T>() == 1 {
        let gather = |x: u64, (values, lanes): (u32, u64)| {
            let low = mask(values * bits) * lanes;
            x & low | (x >> (values * 8) & low) << (values * bits)
        };
        let spread = bytemuck::pod_read_unaligned(bytemuck::cast_slice(group));
        words[0] = HALVINGS.into_iter().rfold(spread, gather);
        return bytemuck::cast(words);
    }
    for (i, &value) in group.iter().enumerate() {
        let (at, shift) = (i * bits as usize / 64, i as u32 * bits % 64);
        let x = widen(value) & mask(bits);
        words[at] |= x << shift;
        if shift + bits > 64 {
            words[at + 1] |= x >> (64 - shift);
        }
    }
    bytemuck::cast(words)
}
