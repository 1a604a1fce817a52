//! Memory that starts on a cache line.

use std::ops::{Deref, DerefMut};

use bytemuck::Pod;

/// The bytes of a cache line.
pub(super) const LINE: usize = 64;

/// Zeroed bytes, which the kernels view as vectors.
pub(super) struct Aligned {
    bytes: Vec<u8>,
    start: usize,
}

impl Aligned {
    pub(super) fn new(length: usize) -> Self {
        let mut bytes = vec![0; Self::footprint(length)];
        let start = bytes.as_ptr().addr().wrapping_neg() % LINE;
        bytes.truncate(start + length);
        Self { bytes, start }
    }

    /// The memory that `length` bytes take.
    pub(super) fn footprint(length: usize) -> usize {
        length + LINE
    }

    pub(super) fn wipe(&mut self) {
        self.bytes.fill(0);
        zeroize::optimization_barrier(self.bytes.as_slice());
    }
}

impl Deref for Aligned {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Aligned {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

/// Working memory, in `N` parts that each start on a cache line. It is wiped on drop, since the
/// client multiplies secrets.
///
/// It is one allocation so that the allocator keeps it for the next product. Several large ones
/// go back to the operating system, and every page then faults again.
pub(super) struct Scratch<const N: usize> {
    memory: Aligned,
    lengths: [usize; N],
}

impl<const N: usize> Scratch<N> {
    pub(super) fn new(lengths: [usize; N]) -> Self {
        let total = lengths.iter().map(|n| n.next_multiple_of(LINE)).sum();
        let memory = Aligned::new(total);
        Self { memory, lengths }
    }

    pub(super) fn parts(&mut self) -> [&mut [u8]; N] {
        let mut rest = &mut *self.memory;
        self.lengths.map(|length| {
            let part = rest.split_off_mut(..length.next_multiple_of(LINE));
            &mut part.expect("the parts were counted")[..length]
        })
    }
}

impl<const N: usize> Drop for Scratch<N> {
    fn drop(&mut self) {
        self.memory.wipe();
    }
}

/// The first `count` values in aligned `bytes`.
#[inline(always)]
pub(super) fn view<T: Pod>(bytes: &[u8], count: usize) -> &[T] {
    bytemuck::cast_slice(&bytes[..count * size_of::<T>()])
}

/// The first `count` values in aligned `bytes`.
#[inline(always)]
pub(super) fn view_mut<T: Pod>(bytes: &mut [u8], count: usize) -> &mut [T] {
    bytemuck::cast_slice_mut(&mut bytes[..count * size_of::<T>()])
}
