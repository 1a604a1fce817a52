//! Shares the worker's memory among blocks, sessions and kept data, in that order.
//!
//! None of them can be paged out, so what does not fit is refused here, before the kernel would end
//! the process for it.

use std::sync::{Arc, Mutex};

use bytesize::ByteSize;
use cbpir_service::{Budget, Memory, lock};

/// The share of the memory that blocks, sessions and kept data may fill together. The rest is for
/// connections, compute threads and the program itself.
const FILL: f64 = 0.85;

/// The share that blocks may fill, which leaves sessions a tenth at least.
const BLOCKS_FILL: f64 = 0.75;

pub(crate) struct Room {
    pub(crate) memory: Memory,
    /// Its limit falls as blocks come, and rises as they go.
    pub(crate) sessions: Budget,
    /// The bytes of all blocks that are loading, warm, or dropped and still read by a share.
    blocks: Mutex<u64>,
}

/// The memory of one block, which is free again when this is dropped.
pub(crate) struct BlockRoom {
    room: Arc<Room>,
    bytes: u64,
}

impl Room {
    pub(crate) fn new(memory: Memory, session_memory: Option<u64>) -> Arc<Self> {
        let room = Self {
            memory,
            sessions: Budget::new(session_memory, memory),
            blocks: Mutex::default(),
        };
        room.sessions.narrow_to(room.usable());
        Arc::new(room)
    }

    /// Fails with the reason if a block of `bytes` can never fit beside `warm` bytes of others.
    pub(crate) fn check_limit(&self, warm: u64, bytes: u64) -> Result<(), String> {
        let limit = self.share(BLOCKS_FILL);
        if warm.saturating_add(bytes) <= limit {
            return Ok(());
        }
        let [warm, bytes, limit, memory] = [warm, bytes, limit, self.memory.bytes()].map(ByteSize);
        Err(format!(
            "no room for {bytes} more beside {warm} of blocks in {memory} of memory, of which \
             blocks may take {limit}; add workers or memory, or lower --replicas"
        ))
    }

    /// Takes room for a block. New sessions leave it free from now on, but those that are open may
    /// still be using it: see [`Room::is_overfull`].
    pub(crate) fn take(self: &Arc<Self>, bytes: u64) -> BlockRoom {
        self.count_blocks(|blocks| blocks + bytes);
        BlockRoom {
            room: self.clone(),
            bytes,
        }
    }

    /// Whether blocks and sessions have more than there is, until some of those sessions end.
    pub(crate) fn is_overfull(&self) -> bool {
        self.taken() > self.usable()
    }

    /// What blocks and sessions leave for kept data.
    pub(crate) fn spare(&self) -> u64 {
        self.usable().saturating_sub(self.taken())
    }

    fn taken(&self) -> u64 {
        let sessions = self.sessions.reserved();
        *lock(&self.blocks) + sessions
    }

    fn count_blocks(&self, change: impl FnOnce(u64) -> u64) {
        let mut blocks = lock(&self.blocks);
        *blocks = change(*blocks);
        self.sessions
            .narrow_to(self.usable().saturating_sub(*blocks));
    }

    fn usable(&self) -> u64 {
        self.share(FILL)
    }

    fn share(&self, share: f64) -> u64 {
        (self.memory.bytes() as f64 * share) as u64
    }
}

impl Drop for BlockRoom {
    fn drop(&mut self) {
        self.room.count_blocks(|blocks| blocks - self.bytes);
    }
}
