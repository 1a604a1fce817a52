//! Buffers that start on a cache line, so that no vector load straddles two.

use std::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use bytemuck::Pod;

const LINE: usize = 64;

/// A slice of plain data on the heap.
pub(super) struct Aligned<T> {
    storage: Vec<u8>,
    start: usize,
    items: PhantomData<T>,
}

impl<T: Pod> Aligned<T> {
    pub(super) fn zeroed(len: usize) -> Self {
        let mut storage = vec![0; len * size_of::<T>() + LINE];
        let start = storage.as_ptr().addr().wrapping_neg() % LINE;
        storage.truncate(start + len * size_of::<T>());
        Self {
            storage,
            start,
            items: PhantomData,
        }
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.storage[self.start..])
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.storage[self.start..])
    }
}
