//! How much memory a process has.

use bytes::Bytes;
use cbpir_core::Aligned;
use sysinfo::System;

/// The memory that a process may use.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    bytes: u64,
    shared: bool,
}

impl Memory {
    /// The `setting`, or else the container's limit, or else the machine's memory.
    pub fn detect(setting: Option<u64>) -> Self {
        let system = system();
        let machine = system.total_memory();
        let container = system.cgroup_limits().map(|limits| limits.total_memory);
        match setting.or(container.filter(|&limit| limit < machine)) {
            Some(bytes) => Self {
                bytes,
                shared: false,
            },
            None => Self {
                bytes: machine,
                shared: true,
            },
        }
    }

    /// The limit, in bytes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether there is no limit but the machine's, which other processes count on too.
    pub fn is_shared(&self) -> bool {
        self.shared
    }

    /// Whether an optional cache may take `bytes` more without crowding other processes. Without
    /// a limit of its own, a process leaves half of the machine free.
    pub fn leaves_room_for_others(&self, bytes: u64) -> bool {
        !self.shared || system().available_memory().saturating_sub(bytes) >= self.bytes / 2
    }
}

/// Moves `bytes` to memory that goes back to the system on drop, which the allocator's may not.
pub fn in_own_pages(bytes: Bytes) -> Bytes {
    let Some(mut pages) = Aligned::in_pages(bytes.len()) else {
        return bytes;
    };
    pages.copy_from_slice(&bytes);
    Bytes::from_owner(pages)
}

fn system() -> System {
    let mut system = System::new();
    system.refresh_memory();
    system
}
