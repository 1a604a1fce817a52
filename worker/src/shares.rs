//! The open shares, each kept only as long as its coordinator renews it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use cbpir_core::{
    RandomId,
    wire::{ProblemKind, cluster::OpenShare},
};
use cbpir_service::{ApiError, lock};
use tokio::time::{Instant, sleep};

use crate::{Worker, share::Share};

/// A share ends this long after the last lease that named it.
const SHARE_TIME: Duration = Duration::from_secs(6);

#[derive(Default)]
pub(crate) struct Shares(Mutex<HashMap<RandomId, (Instant, Arc<Share>)>>);

impl Shares {
    pub(crate) fn get(&self, id: RandomId) -> Result<Arc<Share>, ApiError> {
        let share = lock(&self.0).get(&id).map(|(_, share)| share.clone());
        share.ok_or_else(|| ApiError::new(ProblemKind::UnknownSession, "there is no such share"))
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.0).len()
    }

    pub(crate) fn renew(&self, ids: &[RandomId]) {
        let mut shares = lock(&self.0);
        for id in ids {
            if let Some((renewed, _)) = shares.get_mut(id) {
                *renewed = Instant::now();
            }
        }
    }

    /// Drops, for ever, the shares that no coordinator renews.
    pub(crate) async fn expire(&self) {
        loop {
            sleep(Duration::from_millis(500)).await;
            let is_stale = |_: &_, (renewed, _): &mut (Instant, _)| renewed.elapsed() > SHARE_TIME;
            let expired: Vec<_> = lock(&self.0).extract_if(is_stale).collect();
            if !expired.is_empty() {
                tracing::info!(shares = expired.len(), "shares expired");
            }
        }
    }
}

impl Worker {
    pub(crate) fn open_share(&self, id: RandomId, open: OpenShare) -> Result<(), ApiError> {
        let share = Share::open(open, &self.blocks, &self.budget)?;
        self.keeper.make_room(&self.blocks);
        tracing::info!(plan = ?share.plan, blocks = share.blocks.len(), "share opened");
        lock(&self.shares.0).insert(id, (Instant::now(), Arc::new(share)));
        Ok(())
    }

    pub(crate) fn close_share(&self, id: RandomId) {
        let closed = lock(&self.shares.0).remove(&id);
        if let Some((_, share)) = closed {
            self.keeper.scanned(&share.plan, &share.blocks);
        }
    }
}
