//! The open shares, each kept only as long as its coordinator renews it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use cbpir_core::{
    RandomId,
    wire::{ProblemKind, cluster::OpenShare},
};
use cbpir_service::{ApiError, Clock, lock};
use tokio::time::sleep;

use crate::{Worker, share::Share};

/// A share ends this long after the last lease that named it.
const SHARE_TIME: Duration = Duration::from_secs(6);

/// How often expired shares are looked for.
const SWEEP: Duration = Duration::from_millis(500);

pub(crate) struct Shares {
    clock: Clock,
    open: Mutex<HashMap<RandomId, Leased>>,
}

struct Leased {
    share: Arc<Share>,
    renewed: Instant,
}

impl Shares {
    pub(crate) fn new(clock: Clock) -> Self {
        Self {
            clock,
            open: Mutex::default(),
        }
    }

    pub(crate) fn get(&self, id: RandomId) -> Result<Arc<Share>, ApiError> {
        let share = lock(&self.open).get(&id).map(|leased| leased.share.clone());
        share.ok_or_else(|| ApiError::new(ProblemKind::UnknownSession, "there is no such share"))
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.open).len()
    }

    pub(crate) fn renew(&self, ids: &[RandomId]) {
        let mut open = lock(&self.open);
        for id in ids {
            if let Some(leased) = open.get_mut(id) {
                leased.renewed = self.clock.now();
            }
        }
    }

    /// Drops the shares that no coordinator has renewed in time.
    pub(crate) fn drop_expired(&self) {
        let is_stale = |_: &_, leased: &mut Leased| self.clock.since(leased.renewed) > SHARE_TIME;
        let expired: Vec<_> = lock(&self.open).extract_if(is_stale).collect();
        if !expired.is_empty() {
            tracing::info!(shares = expired.len(), "shares expired");
        }
    }

    /// Drops expired shares for ever.
    pub(crate) async fn expire(&self) {
        loop {
            sleep(SWEEP).await;
            self.drop_expired();
        }
    }
}

impl Worker {
    pub(crate) fn open_share(&self, id: RandomId, open: OpenShare) -> Result<(), ApiError> {
        let share = Share::open(open, &self.blocks, &self.room.sessions)?;
        self.keeper.make_room(&self.blocks);
        tracing::info!(plan = ?share.plan, blocks = share.blocks.len(), "share opened");
        let leased = Leased {
            share: Arc::new(share),
            renewed: self.clock.now(),
        };
        lock(&self.shares.open).insert(id, leased);
        Ok(())
    }

    pub(crate) fn close_share(&self, id: RandomId) {
        let closed = lock(&self.shares.open).remove(&id);
        if let Some(Leased { share, .. }) = closed {
            self.keeper.scanned(&share.plan, &share.blocks);
        }
    }
}
