//! The memory that sessions may reserve, shared so that no client can take it all.
//!
//! Each process keeps its own account of what a client holds. So a worker's memory is shared
//! fairly however many coordinators a client comes through.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
};

use bytesize::ByteSize;
use cbpir_core::wire::ProblemKind;

use crate::{ApiError, Memory, heap, lock};

/// The allocator keeps what reservations have freed until it may be this much.
const KEPT_FREE: u64 = 64 << 20;

/// The most that one client may hold of a budget of `limit` bytes.
pub fn client_limit(limit: u64) -> u64 {
    limit / 2
}

/// A number of bytes that reservations draw on.
#[derive(Clone, Debug)]
pub struct Budget {
    /// The limit before any narrowing.
    ceiling: u64,
    ledger: Arc<Mutex<Ledger>>,
}

#[derive(Debug, Default)]
struct Ledger {
    limit: u64,
    reserved: u64,
    by_client: HashMap<IpAddr, u64>,
    /// The most that was reserved since free memory last went back to the system.
    peak: u64,
}

/// Bytes that return to their [`Budget`] when this is dropped. Drop it after what it pays for.
#[derive(Debug)]
pub struct Reservation {
    client: IpAddr,
    bytes: u64,
    ledger: Arc<Mutex<Ledger>>,
}

impl Budget {
    /// The `setting`, or else half of `memory`.
    pub fn new(setting: Option<u64>, memory: Memory) -> Self {
        Self::of(setting.unwrap_or(memory.bytes() / 2))
    }

    /// A budget of `limit` bytes.
    pub fn of(limit: u64) -> Self {
        let ledger = Ledger {
            limit,
            ..Ledger::default()
        };
        Self {
            ceiling: limit,
            ledger: Arc::new(Mutex::new(ledger)),
        }
    }

    /// Limits new reservations to `bytes` in all, or to the budget's own size if that is less.
    pub fn narrow_to(&self, bytes: u64) {
        lock(&self.ledger).limit = bytes.min(self.ceiling);
    }

    /// The most that can be reserved.
    pub fn limit(&self) -> u64 {
        lock(&self.ledger).limit
    }

    /// What is reserved now.
    pub fn reserved(&self) -> u64 {
        lock(&self.ledger).reserved
    }

    /// Reserves `bytes` for `client`, or says whether they might fit later.
    ///
    /// A client's first reservation may be half of the budget. It gets more only if it would then
    /// hold no more than stays free, so each client that hoards takes half of what is left.
    pub fn reserve(&self, client: IpAddr, bytes: u64) -> Result<Reservation, ApiError> {
        let mut ledger = lock(&self.ledger);
        check_size(bytes, client_limit(ledger.limit))?;
        let held = ledger.by_client.get(&client).copied().unwrap_or(0);
        let free = ledger.limit.saturating_sub(ledger.reserved);
        let refusal = if bytes > free {
            let [needed, reserved, limit] = [bytes, ledger.reserved, ledger.limit].map(ByteSize);
            format!("this needs {needed} of memory, and {reserved} of {limit} is in use")
        } else if held > 0 && held + bytes > free - bytes {
            "this client's sessions would hold more memory than is left".into()
        } else {
            return Ok(self.book(&mut ledger, client, bytes));
        };
        Err(ApiError::new(ProblemKind::Busy, refusal))
    }

    /// Reserves `bytes` even if the budget is taken or narrowed. They must fit in an empty one.
    pub fn overdraw(&self, client: IpAddr, bytes: u64) -> Result<Reservation, ApiError> {
        check_size(bytes, self.ceiling)?;
        Ok(self.book(&mut lock(&self.ledger), client, bytes))
    }

    fn book(&self, ledger: &mut Ledger, client: IpAddr, bytes: u64) -> Reservation {
        ledger.reserved += bytes;
        ledger.peak = ledger.peak.max(ledger.reserved);
        *ledger.by_client.entry(client).or_default() += bytes;
        Reservation {
            client,
            bytes,
            ledger: self.ledger.clone(),
        }
    }
}

fn check_size(bytes: u64, limit: u64) -> Result<(), ApiError> {
    if bytes <= limit {
        return Ok(());
    }
    let [needed, limit] = [bytes, limit].map(ByteSize);
    let detail = format!("this needs {needed} of memory, and the limit is {limit}");
    Err(ApiError::new(ProblemKind::TooLarge, detail))
}

impl Ledger {
    /// Whether free memory should go back to the system before `bytes` stop being counted.
    fn is_trim_due(&mut self, bytes: u64) -> bool {
        let left = self.reserved - bytes;
        let is_due = self.peak.saturating_sub(left) > KEPT_FREE;
        if is_due {
            self.peak = left;
        }
        is_due
    }

    fn release(&mut self, client: IpAddr, bytes: u64) {
        self.reserved -= bytes;
        let held = self.by_client.entry(client).or_default();
        *held -= bytes;
        if *held == 0 {
            self.by_client.remove(&client);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        // Trimming takes milliseconds, so it runs outside the lock.
        let is_trim_due = lock(&self.ledger).is_trim_due(self.bytes);
        if is_trim_due {
            heap::trim();
        }
        lock(&self.ledger).release(self.client, self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(host: u8) -> IpAddr {
        [192, 0, 2, host].into()
    }

    fn kind(refused: Result<Reservation, ApiError>) -> ProblemKind {
        refused.unwrap_err().0.kind
    }

    #[test]
    fn a_trim_is_due_once_enough_is_freed_and_never_for_a_steady_load() {
        let session = KEPT_FREE / 4;
        let mut ledger = Ledger {
            peak: 10 * session,
            ..Ledger::default()
        };
        let mut closes = |open: u64| {
            ledger.reserved = open * session;
            ledger.is_trim_due(session)
        };
        assert!(![10; 100].map(&mut closes).contains(&true));
        let due: Vec<_> = (1..=10).rev().filter(|&open| closes(open)).collect();
        assert_eq!(due, [6, 1]);
    }

    #[test]
    fn a_budget_tells_never_from_not_now_and_is_refilled_on_drop() {
        let budget = Budget::of(100);
        assert_eq!(kind(budget.reserve(client(1), 51)), ProblemKind::TooLarge);
        let held = [(1, 50), (2, 10)].map(|(host, bytes)| budget.reserve(client(host), bytes));
        assert_eq!(kind(budget.reserve(client(3), 41)), ProblemKind::Busy);
        assert_eq!(kind(budget.overdraw(client(3), 101)), ProblemKind::TooLarge);
        let overdrawn = budget.overdraw(client(1), 100);
        assert_eq!(budget.reserved(), 160);
        drop((held, overdrawn));
        assert_eq!(budget.reserved(), 0);
        assert!(lock(&budget.ledger).by_client.is_empty());
    }

    #[test]
    fn each_hoarder_gets_half_of_what_is_left() {
        let budget = Budget::of(64);
        let hoard = |host| -> Vec<_> {
            let one_more = |_| budget.reserve(client(host), 1).ok();
            (0..100).map_while(one_more).collect()
        };
        let hoards = [1, 2, 3].map(hoard);
        assert_eq!(hoards.each_ref().map(Vec::len), [32, 16, 8]);
        drop(hoards);
        assert_eq!(hoard(4).len(), 32);
    }
}
