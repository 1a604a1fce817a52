//! How much memory a process has, and the part of it that sessions may reserve.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use bytesize::ByteSize;
use cbpir_core::{Aligned, wire::ProblemKind};
use sysinfo::System;

use crate::{ApiError, heap};

/// The allocator keeps what reservations have freed until it may be this much.
const KEPT_FREE: u64 = 64 << 20;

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

/// A number of bytes that reservations draw on.
#[derive(Clone, Debug)]
pub struct Budget {
    limit: u64,
    usage: Arc<Usage>,
}

#[derive(Debug, Default)]
struct Usage {
    reserved: AtomicU64,
    /// The most that was reserved since free memory last went back to the system.
    peak: AtomicU64,
}

impl Usage {
    /// Whether free memory should go back to the system before `bytes` stop being counted.
    fn is_trim_due(&self, bytes: u64) -> bool {
        let reserved = self.reserved.load(Relaxed);
        let peak = self.peak.fetch_max(reserved, Relaxed).max(reserved);
        let is_due = peak - reserved + bytes > KEPT_FREE;
        if is_due {
            self.peak.store(reserved - bytes, Relaxed);
        }
        is_due
    }
}

/// Bytes that return to their [`Budget`] when this is dropped. Drop it after what it pays for.
#[derive(Debug)]
pub struct Reservation {
    bytes: u64,
    usage: Arc<Usage>,
}

impl Budget {
    /// The `setting`, or else half of `memory`.
    pub fn new(setting: Option<u64>, memory: Memory) -> Self {
        Self {
            limit: setting.unwrap_or(memory.bytes / 2),
            usage: Arc::default(),
        }
    }

    /// The most that can be reserved.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// What is reserved now.
    pub fn reserved(&self) -> u64 {
        self.usage.reserved.load(Relaxed)
    }

    /// Reserves `bytes`, or says whether they might fit later.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, ApiError> {
        let add = |reserved: u64| reserved.checked_add(bytes).filter(|&sum| sum <= self.limit);
        let Err(reserved) = self.usage.reserved.fetch_update(Relaxed, Relaxed, add) else {
            return Ok(Reservation {
                bytes,
                usage: self.usage.clone(),
            });
        };
        let kind = if bytes > self.limit {
            ProblemKind::TooLarge
        } else {
            ProblemKind::Busy
        };
        let [needed, reserved, limit] = [bytes, reserved, self.limit].map(ByteSize);
        let detail = format!("this needs {needed} of memory, and {reserved} of {limit} is in use");
        Err(ApiError::new(kind, detail))
    }

    /// Reserves `bytes` even if others hold the budget. They must fit in an empty one.
    pub fn overdraw(&self, bytes: u64) -> Result<Reservation, ApiError> {
        if bytes > self.limit {
            return self.reserve(bytes);
        }
        self.usage.reserved.fetch_add(bytes, Relaxed);
        Ok(Reservation {
            bytes,
            usage: self.usage.clone(),
        })
    }
}

impl Reservation {
    /// The bytes held.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.usage.is_trim_due(self.bytes) {
            heap::trim();
        }
        self.usage.reserved.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trim_is_due_once_enough_is_freed_and_never_for_a_steady_load() {
        let (usage, session) = (Usage::default(), KEPT_FREE / 4);
        let closes = |open: u64| {
            usage.reserved.store(open * session, Relaxed);
            usage.is_trim_due(session)
        };
        assert!(![10; 100].map(closes).contains(&true));
        let due: Vec<_> = (1..=10).rev().filter(|&open| closes(open)).collect();
        assert_eq!(due, [6, 1]);
    }

    #[test]
    fn a_budget_tells_never_from_not_now_and_is_refilled_on_drop() {
        let budget = Budget::new(Some(100), Memory::detect(None));
        let held = budget.reserve(60).unwrap();
        assert_eq!(budget.reserve(41).unwrap_err().0.kind, ProblemKind::Busy);
        assert_eq!(
            budget.reserve(101).unwrap_err().0.kind,
            ProblemKind::TooLarge
        );
        assert_eq!(
            budget.overdraw(u64::MAX).unwrap_err().0.kind,
            ProblemKind::TooLarge
        );
        let overdrawn = budget.overdraw(100).unwrap();
        assert_eq!(budget.reserved(), 160);
        drop((held, overdrawn));
        assert_eq!(budget.reserved(), 0);
    }
}
