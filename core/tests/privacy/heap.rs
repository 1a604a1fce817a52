//! An allocator that shows a test what its own thread does with the heap.

#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::{Cell, RefCell},
    collections::HashMap,
    slice,
};

#[global_allocator]
static ALLOCATOR: Watching = Watching;

thread_local! {
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    static JOURNAL: RefCell<Option<Journal>> = const { RefCell::new(None) };
}

/// The bytes that this thread has allocated so far, whether or not it has freed them.
pub(crate) fn allocated() -> usize {
    ALLOCATED.get()
}

/// Runs `test` in a pool of one thread, so that parallel work happens where it is watched too.
pub(crate) fn on_one_thread(test: impl FnOnce() + Send) {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build();
    pool.unwrap().install(test);
}

/// The contents of the blocks that some work had to do with.
pub(crate) struct Blocks {
    /// Those that it freed, as they were at that moment.
    pub(crate) freed: Vec<Vec<u8>>,
    /// Those that it allocated and did not free.
    pub(crate) kept: Vec<Vec<u8>>,
}

/// Runs `work`, which must hand no block to another thread.
pub(crate) fn watch<T>(work: impl FnOnce() -> T) -> (T, Blocks) {
    JOURNAL.set(Some(Journal::default()));
    let outcome = work();
    let Journal { live, freed } = JOURNAL.take().expect("watches do not nest");
    // SAFETY: only this thread could have freed these blocks, and it has not.
    let copy = |(start, size)| unsafe { slice::from_raw_parts(start, size) }.to_vec();
    let kept = live.into_iter().map(copy).collect();
    (outcome, Blocks { freed, kept })
}

#[derive(Default)]
struct Journal {
    /// The size of each block, by its start.
    live: HashMap<*const u8, usize>,
    freed: Vec<Vec<u8>>,
}

/// Does nothing unless this thread is watched. The journal's own blocks find it borrowed.
fn note(entry: impl FnOnce(&mut Journal)) {
    let _ = JOURNAL.try_with(|journal| {
        if let Ok(Some(journal)) = journal.try_borrow_mut().as_deref_mut() {
            entry(journal);
        }
    });
}

/// It has no `realloc` of its own, so a vector that grows always leaves its old block behind.
struct Watching;

// SAFETY: `System` does all the allocating and freeing.
unsafe impl GlobalAlloc for Watching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller vouches for `layout`. Zeros keep an earlier owner's bytes out.
        let start = unsafe { System.alloc_zeroed(layout) };
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        if !start.is_null() {
            note(|journal| _ = journal.live.insert(start, layout.size()));
        }
        start
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        note(|journal| {
            // SAFETY: the block is still allocated, and `alloc` has written all of it.
            let contents = unsafe { slice::from_raw_parts(start, layout.size()) };
            journal.freed.push(contents.to_vec());
            journal.live.remove(&start.cast_const());
        });
        // SAFETY: `alloc` took the block from `System`, with this layout.
        unsafe { System.dealloc(start, layout) }
    }
}
