//! Fetches memory into the cache while a kernel computes.

use bytemuck::Pod;

use crate::math::aligned::{LINE, prefetch};

/// What will be read after the current kernel call. Gathering an operand is a burst of reads that
/// would otherwise wait for memory, which is idle during the call.
pub struct Ahead<'a> {
    /// Fetched from the last to the first.
    runs: [&'a [u8]; 8],
    count: usize,
    share: usize,
}

impl<'a> Ahead<'a> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            runs: [&[]; 8],
            count: 0,
            share: 0,
        }
    }

    /// Adds one of at most eight runs.
    #[inline(always)]
    pub(super) fn push<T: Pod>(&mut self, run: &'a [T]) {
        self.runs[self.count] = bytemuck::cast_slice(run);
        self.count += 1;
    }

    /// Shares what is left among so many calls of [`Ahead::fetch`].
    #[inline(always)]
    pub(super) fn spread(&mut self, calls: usize) {
        let runs = &self.runs[..self.count];
        let bytes: usize = runs.iter().map(|run| run.len()).sum();
        self.share = bytes.div_ceil(calls).next_multiple_of(LINE);
    }

    #[inline(always)]
    pub(super) fn fetch(&mut self) {
        let mut share = self.share;
        while let Some(run) = self.runs[..self.count].last_mut() {
            let (now, later) = run.split_at(share.min(run.len()));
            prefetch(now);
            (*run, share) = (later, share - now.len());
            if !later.is_empty() {
                return;
            }
            self.count -= 1;
        }
    }
}
