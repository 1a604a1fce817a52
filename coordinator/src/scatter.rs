//! Runs a session on the workers, and replays the share of any that is lost.
//!
//! Each share goes through the rounds by itself, as the client's parts arrive. A replay starts
//! from the first round, and adds only the parts that the lost share had not.

use std::{fmt, sync::Arc, time::Duration};

use cbpir_core::{
    RandomId,
    plan::Parts,
    wire::{
        ENVELOPE_BYTES, ProblemKind, QueryPart, REQUEST_ID_HEADER,
        cluster::{Fold, NumberedBlock, OpenShare, Partial, ShareQuery},
    },
};
use cbpir_service::{ApiError, RequestId, lock};
use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    future::{BoxFuture, join_all, try_join_all},
    stream,
};
use reqwest::Method;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{
    cluster::{Choice, LiveWorker, View},
    link::{Call, unusable},
    session::{Session, Terms},
    sums::Sums,
};

/// How many times the same blocks are tried before the session fails.
const ATTEMPTS: u32 = 6;

/// How long a replay waits for one of its blocks to be warm on a live worker again.
const REPLICA_WAIT: Duration = Duration::from_secs(5);

/// Blocks are folded in requests of about this much work, which is how fine the progress is.
const FOLD_SECONDS: f64 = 0.5;

pub(crate) struct Scatter {
    session: Arc<Session>,
    views: watch::Receiver<Arc<View>>,
    request_id: RequestId,
    sums: Sums,
}

/// Some blocks of a session on one worker. Dropping it frees the worker's state.
pub(crate) struct Share {
    id: RandomId,
    worker: LiveWorker,
    /// The numbers of its blocks.
    blocks: Vec<u32>,
    request_id: RequestId,
    /// The first part of the answer that these blocks are not yet added to.
    next_part: u64,
    opened: Result<(), ApiError>,
}

impl Scatter {
    pub(crate) fn new(
        session: Arc<Session>,
        views: watch::Receiver<Arc<View>>,
        request_id: RequestId,
    ) -> Self {
        Self {
            session,
            views,
            request_id,
            sums: Sums::default(),
        }
    }

    /// Reserves memory on the workers. Fails if a block is nowhere or a worker has no room.
    /// Clients' queries go to each block's `replica` 0.
    pub(crate) async fn open(&self, replica: usize) -> Result<Vec<Share>, ApiError> {
        let Terms { blocks, plan, .. } = &self.session.terms;
        let assigned =
            self.views
                .borrow()
                .assign(blocks, plan.layout().blocks(), Choice::Replica(replica))?;
        let shares = join_all(assigned.into_iter().map(|to| self.open_share(to, None))).await;
        let mut errors = shares
            .iter()
            .filter_map(|share| share.opened.as_ref().err());
        match errors.find(|error| matches!(error.0.kind, ProblemKind::Busy | ProblemKind::TooLarge))
        {
            Some(error) => Err(ApiError::new(error.0.kind, format!("on a worker, {error}"))),
            None => Ok(shares),
        }
    }

    /// Computes the whole answer.
    pub(crate) async fn run(&self, shares: Vec<Share>) -> Result<(), ApiError> {
        try_join_all(shares.into_iter().map(|share| self.sum_or_replay(share, 1)))
            .await
            .map(drop)
    }

    /// The whole partial sum that one `worker` gives for some `blocks`, apart from the answer.
    pub(crate) async fn sum_on(
        &self,
        worker: &LiveWorker,
        blocks: &[u32],
    ) -> Result<Vec<u8>, ApiError> {
        let share = self
            .open_share((worker.clone(), self.numbered(blocks)), None)
            .await;
        self.send_queries(&share).await?;
        let mut sum = Vec::new();
        for part in 0..self.session.answer_parts() {
            sum.extend_from_slice(&self.partial(&share, part).await?.sum);
        }
        Ok(sum)
    }

    fn numbered(&self, blocks: &[u32]) -> Vec<NumberedBlock> {
        let all = &self.session.terms.blocks;
        blocks.iter().map(|&number| all[number as usize]).collect()
    }

    async fn open_share(
        &self,
        to: (LiveWorker, Vec<NumberedBlock>),
        replay_from: Option<u64>,
    ) -> Share {
        let Terms {
            plan,
            parts,
            client,
            ..
        } = &self.session.terms;
        let (worker, blocks) = to;
        let numbers = blocks.iter().map(|block| block.number).collect();
        let open = OpenShare {
            layout: *plan.layout(),
            scheme: plan.scheme(),
            shape: plan.shape().clone(),
            parts: *parts,
            blocks,
            client: *client,
            replay: replay_from.is_some(),
        };
        let mut share = Share {
            id: RandomId::generate(),
            worker,
            blocks: numbers,
            request_id: self.request_id.clone(),
            next_part: replay_from.unwrap_or(0),
            opened: Ok(()),
        };
        lock(&share.worker.link.shares).insert(share.id);
        share.opened = share
            .while_alive(share.call(Method::PUT, "").body(&open).send())
            .await;
        share
    }

    /// Runs the share to its end. If its worker fails, its blocks are run again on others.
    fn sum_or_replay(&self, mut share: Share, attempt: u32) -> BoxFuture<'_, Result<(), ApiError>> {
        async move {
            let Err(cause) = self.run_rounds(&mut share).await else {
                return Ok(());
            };
            let (lost, next_part) = (share.worker.clone(), share.next_part);
            let blocks = std::mem::take(&mut share.blocks);
            drop(share);
            lost.link.probe.notify_one();
            tracing::warn!(
                worker = lost.id,
                cause = cause.0.detail,
                attempt,
                "a share failed"
            );
            if attempt == ATTEMPTS {
                return Err(unusable(format!("no worker could sum block {}", blocks[0])));
            }
            sleep(Duration::from_millis(200) * (attempt - 1)).await;
            let replays = self
                .reassign(&blocks, &lost.id)
                .await?
                .into_iter()
                .map(async |to| {
                    self.sum_or_replay(self.open_share(to, Some(next_part)).await, attempt + 1)
                        .await
                });
            try_join_all(replays.collect::<Vec<_>>()).await.map(drop)
        }
        .boxed()
    }

    async fn reassign(
        &self,
        blocks: &[u32],
        avoid: &str,
    ) -> Result<Vec<(LiveWorker, Vec<NumberedBlock>)>, ApiError> {
        let (mut views, deadline) = (self.views.clone(), Instant::now() + REPLICA_WAIT);
        let (terms, blocks) = (&self.session.terms, self.numbered(blocks));
        loop {
            let assigned = views.borrow_and_update().assign(
                &blocks,
                terms.plan.layout().blocks(),
                Choice::Avoiding(avoid),
            );
            if assigned.is_ok()
                || !matches!(timeout_at(deadline, views.changed()).await, Ok(Ok(())))
            {
                return assigned;
            }
        }
    }

    /// Runs every round but the last, and sends the last round's query.
    async fn send_queries(&self, share: &Share) -> Result<(), ApiError> {
        share.opened.clone()?;
        let last = self.session.terms.plan.rounds().len() - 1;
        for round in 0..last {
            share.while_alive(self.send_query(share, round)).await?;
            share.while_alive(self.fold(share, round)).await?;
        }
        share.while_alive(self.send_query(share, last)).await
    }

    async fn run_rounds(&self, share: &mut Share) -> Result<(), ApiError> {
        self.send_queries(share).await?;
        let mut next_part = share.next_part;
        let outcome = self.gather(share, &mut next_part).await;
        share.next_part = next_part;
        outcome
    }

    /// Passes on the columns that the share needs, one part of the client's at a time.
    async fn send_query(&self, share: &Share, round: usize) -> Result<(), ApiError> {
        let Terms { plan, parts, .. } = &self.session.terms;
        let needed = plan.query_columns(round, &share.blocks);
        let size = plan.sizes().query_column as u64;
        let mut head = self.session.query_part(round, 0).await.head;
        for part in 0..parts.in_query(&plan.rounds()[round]) {
            let held = parts.columns_of(&plan.rounds()[round], part);
            let offset =
                |column: u64| ((column.clamp(held.start, held.end) - held.start) * size) as usize;
            let ranges = needed.iter().map(|run| offset(run.start)..offset(run.end));
            let ranges: Vec<_> = ranges.filter(|bytes| !bytes.is_empty()).collect();
            // A share of prepared blocks alone needs no column, and still needs the head.
            if ranges.is_empty() && !(needed.is_empty() && part == 0) {
                continue;
            }
            let arrived = self.session.query_part(round, part).await.columns;
            let columns = match ranges.as_slice() {
                [one] => arrived.slice(one.clone()),
                _ => ranges
                    .into_iter()
                    .map(|range| &arrived[range])
                    .collect::<Vec<_>>()
                    .concat()
                    .into(),
            };
            let part = QueryPart {
                head: std::mem::take(&mut head),
                columns,
            };
            let call = share
                .call(Method::POST, "/query")
                .body(&ShareQuery { round, part });
            call.send().await?;
        }
        Ok(())
    }

    async fn fold(&self, share: &Share, round: usize) -> Result<(), ApiError> {
        let (per_block, blocks) = (self.block_seconds(round), share.blocks.len());
        let step = ((FOLD_SECONDS / per_block) as usize).clamp(1, blocks);
        let mut folds = stream::iter((0..blocks).step_by(step))
            .map(|start| async move {
                let positions = start..(start + step).min(blocks);
                let fold = Fold {
                    round,
                    positions: positions.clone(),
                };
                share
                    .call(Method::POST, "/fold")
                    .body(&fold)
                    .send()
                    .await
                    .map(|()| positions.len())
            })
            .buffered(Parts::IN_FLIGHT);
        while let Some(folded) = folds.try_next().await? {
            self.session.record_work(per_block * folded as f64);
        }
        Ok(())
    }

    /// Adds the share's partial sums from `next_part` on, and counts it up as they go in. Losing
    /// the worker interrupts a request and never an addition, so the count is exact.
    async fn gather(&self, share: &Share, next_part: &mut u64) -> Result<(), ApiError> {
        let plan = &self.session.terms.plan;
        let count = self.session.answer_parts();
        let seconds = self.block_seconds(plan.rounds().len() - 1) * share.blocks.len() as f64;
        let mut partials = stream::iter(*next_part..count)
            .map(|part| async move {
                self.session
                    .answered((part + 1).saturating_sub(Parts::WINDOW))
                    .await;
                self.partial(share, part).await
            })
            .buffered(Parts::IN_FLIGHT);
        while let Some(partial) = partials.try_next().await? {
            self.sums.add(&self.session, *next_part, partial).await?;
            self.session.record_work(seconds / count as f64);
            *next_part += 1;
        }
        Ok(())
    }

    async fn partial(&self, share: &Share, part: u64) -> Result<Partial, ApiError> {
        let Terms { plan, parts, .. } = &self.session.terms;
        let limit = parts.rows.get() * plan.sizes().sum_row as u64
            + 5 * share.blocks.len() as u64
            + ENVELOPE_BYTES;
        let call = share.call(Method::GET, format_args!("/sum/{part}"));
        let partial: Partial = share.while_alive(call.receive(limit)).await?;
        if partial.blocks != share.blocks {
            return Err(unusable("it summed other blocks than it was given"));
        }
        Ok(partial)
    }

    fn block_seconds(&self, round: usize) -> f64 {
        let plan = &self.session.terms.plan;
        plan.round_seconds(&plan.rounds()[round]) / f64::from(plan.blocks())
    }
}

impl Share {
    fn call(&self, method: Method, tail: impl fmt::Display) -> Call {
        let call = self
            .worker
            .link
            .request(method, format_args!("shares/{}{tail}", self.id));
        call.header(REQUEST_ID_HEADER, self.request_id.as_str())
    }

    async fn while_alive<T>(
        &self,
        work: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        let outcome = self.worker.lost.run_until_cancelled(work).await;
        outcome.unwrap_or_else(|| Err(unusable("it stopped answering")))
    }
}

impl Drop for Share {
    /// If the request is lost, the share expires on the worker, since no lease names it any more.
    fn drop(&mut self) {
        lock(&self.worker.link.shares).remove(&self.id);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(timeout(REPLICA_WAIT, self.call(Method::DELETE, "").send()));
        }
    }
}
