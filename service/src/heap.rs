//! Gives freed memory back to the system. glibc would keep it for later use, and so hold a server
//! at the size of its busiest moment.

#![allow(unsafe_code)]

/// Releases the allocator's free pages. It takes some milliseconds, as does faulting them in again.
pub(crate) fn trim() {
    // SAFETY: any thread may call this at any time, and it touches only memory that is free.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}
