//! Working memory, and views of it as vectors.

use bytemuck::Pod;

use crate::math::aligned::{Aligned, LINE};

/// Working memory, in `N` parts that each start on a cache line. It is wiped on drop, since the
/// client multiplies secrets.
pub(super) struct Scratch<const N: usize> {
    memory: Aligned,
    lengths: [usize; N],
}

impl<const N: usize> Scratch<N> {
    pub(super) fn new(lengths: [usize; N]) -> Self {
        let total = lengths.iter().map(|n| n.next_multiple_of(LINE)).sum();
        let memory = Aligned::zeroed(total);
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
