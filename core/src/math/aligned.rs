//! Buffers that start on a cache line, so that no vector load straddles two.

use std::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use bytemuck::Pod;
use memmap2::MmapMut;

/// The bytes of a cache line.
pub(crate) const LINE: usize = 64;

const HUGE_PAGE: usize = 2 << 20;

/// A slice of plain data.
pub struct Aligned<T = u8> {
    storage: Storage,
    start: usize,
    bytes: usize,
    items: PhantomData<T>,
}

enum Storage {
    Heap(Vec<u8>),
    Pages(MmapMut),
}

impl<T: Pod> Aligned<T> {
    /// `len` zeros: on the heap if they are few, and otherwise as [`Aligned::in_pages`].
    pub fn zeroed(len: usize) -> Self {
        let bytes = len * size_of::<T>();
        let pages = (bytes >= HUGE_PAGE).then(|| Self::in_pages(len));
        pages.flatten().unwrap_or_else(|| {
            let heap = vec![0; Self::footprint(len)];
            Self {
                start: heap.as_ptr().addr().wrapping_neg() % LINE,
                storage: Storage::Heap(heap),
                bytes,
                items: PhantomData,
            }
        })
    }

    /// `len` zeros in pages of their own, which go back to the system on drop, unless it has none.
    ///
    /// Huge pages are used where they fit. They fault and miss the TLB far less often.
    pub fn in_pages(len: usize) -> Option<Self> {
        let bytes = len * size_of::<T>();
        // Linux aligns a mapping of whole huge pages. The rest takes small ones, as it is touched.
        let step = if bytes < HUGE_PAGE { 1 } else { HUGE_PAGE };
        let pages = MmapMut::map_anon(bytes.checked_next_multiple_of(step)?).ok()?;
        #[cfg(target_os = "linux")]
        {
            let whole = bytes - bytes % HUGE_PAGE;
            let _ = pages.advise(memmap2::Advice::NoHugePage);
            let _ = pages.advise_range(memmap2::Advice::HugePage, 0, whole);
        }
        Some(Self {
            storage: Storage::Pages(pages),
            start: 0,
            bytes,
            items: PhantomData,
        })
    }

    /// The memory that `len` items take.
    pub(crate) fn footprint(len: usize) -> usize {
        len * size_of::<T>() + LINE
    }

    pub(crate) fn wipe(&mut self) {
        self.fill(T::zeroed());
        zeroize::optimization_barrier::<[T]>(self);
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let all: &[u8] = match &self.storage {
            Storage::Heap(heap) => heap,
            Storage::Pages(pages) => pages,
        };
        bytemuck::cast_slice(&all[self.start..][..self.bytes])
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let all: &mut [u8] = match &mut self.storage {
            Storage::Heap(heap) => heap,
            Storage::Pages(pages) => pages,
        };
        bytemuck::cast_slice_mut(&mut all[self.start..][..self.bytes])
    }
}

impl AsRef<[u8]> for Aligned {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Starts to fetch `run` into the second-level cache.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn prefetch<T: Pod>(run: &[T]) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
    for line in bytemuck::cast_slice::<T, u8>(run).as_chunks::<LINE>().0 {
        // SAFETY: every x86-64 processor has SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) }
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn prefetch<T: Pod>(_: &[T]) {}
