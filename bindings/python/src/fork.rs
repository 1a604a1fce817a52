//! Makes `fork` safe. A child has all of its parent's memory and none of its other threads.
//!
//! A lock that such a thread held would stay locked, be it a `LazyLock` in `core` or one in the TLS
//! library. So a fork waits until each of our threads is at rest, between [`rest`] and [`work`].
//!
//! A runtime or a client would wait for threads that are gone, and shares its sockets with the
//! parent. So each is kept in a [`PerProcess`], which a child finds empty. The queries that the
//! parent had made are in its runtime's tasks, and so are never sent by the child.

use std::{
    io, mem,
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use crate::lock;

// These are no locks, since the child's handler must not wait for anything.
static WORKING_THREADS: AtomicUsize = AtomicUsize::new(0);
static FORKS_UNDER_WAY: AtomicUsize = AtomicUsize::new(0);
static GENERATION: AtomicUsize = AtomicUsize::new(0);

/// Unlike Python's own hooks, these also run when a server such as uWSGI forks in C.
pub(crate) fn install_handlers() -> io::Result<()> {
    extern "C" fn before() {
        FORKS_UNDER_WAY.fetch_add(1, SeqCst);
        wait_for_zero(&WORKING_THREADS);
    }
    extern "C" fn in_parent() {
        FORKS_UNDER_WAY.fetch_sub(1, SeqCst);
    }
    extern "C" fn in_child() {
        FORKS_UNDER_WAY.store(0, SeqCst);
        WORKING_THREADS.store(0, SeqCst);
        GENERATION.fetch_add(1, SeqCst);
    }
    #[allow(unsafe_code)]
    // SAFETY: the handlers only sleep and use atomics, which is allowed around a fork. They stay
    // loaded, since Python never unloads an extension.
    match unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// Holds off forks until this thread calls [`rest`]. It first waits for any that is under way.
pub(crate) fn work() {
    loop {
        // Each side counts itself before it looks at the other, so at least one sees the other.
        WORKING_THREADS.fetch_add(1, SeqCst);
        if FORKS_UNDER_WAY.load(SeqCst) == 0 {
            return;
        }
        rest();
        wait_for_zero(&FORKS_UNDER_WAY);
    }
}

/// Says that this thread holds no lock that a child could need.
pub(crate) fn rest() {
    WORKING_THREADS.fetch_sub(1, SeqCst);
}

fn wait_for_zero(count: &AtomicUsize) {
    while count.load(SeqCst) > 0 {
        thread::sleep(Duration::from_micros(200));
    }
}

/// A value for the process that put it here. A child does not even drop it, since that would take
/// the parent's sockets out of the poller that the two share.
pub(crate) struct PerProcess<T>(Mutex<Slot<T>>);

pub(crate) struct Slot<T> {
    generation: usize,
    pub(crate) value: Option<T>,
}

impl<T> PerProcess<T> {
    pub(crate) const fn empty() -> Self {
        Self(Mutex::new(Slot {
            generation: 0,
            value: None,
        }))
    }

    pub(crate) fn holding(value: T) -> Self {
        let held = Self::empty();
        held.lock().value = Some(value);
        held
    }

    /// The caller must be a thread at [`work`] or hold the GIL, so that no fork finds this locked.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Slot<T>> {
        let (mut slot, generation) = (lock(&self.0), GENERATION.load(SeqCst));
        if slot.generation != generation {
            mem::forget(slot.value.take());
            slot.generation = generation;
        }
        slot
    }
}

impl<T> Drop for PerProcess<T> {
    /// Locking forgets a parent's value.
    fn drop(&mut self) {
        drop(self.lock());
    }
}
