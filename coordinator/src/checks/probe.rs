//! One retrieval that the coordinator makes itself, down the path that clients' retrievals take.

use std::{net::Ipv4Addr, sync::Arc};

use bytes::Bytes;
use cbpir_core::{
    RandomId,
    format::Blob,
    lookup::OwnRetrieval,
    schemes::Setup,
    wire::{AnswerPart, ProblemKind, QueryPart},
};
use cbpir_service::{ApiError, RequestId, Reservation, compute};
use tokio::time::Instant;

use super::rota::Turn;
use crate::{Coordinator, cluster::Offered, link::unusable, scatter::Scatter, session::Session};

pub(super) struct Probe<'a> {
    pub(super) coordinator: &'a Coordinator,
    pub(super) turn: &'a Turn,
    /// It has the whole query.
    pub(super) session: Arc<Session>,
    pub(super) scatter: Scatter,
    pub(super) queries: Arc<[QueryPart]>,
    /// Every block of the sum, by its number.
    pub(super) blobs: Vec<Blob>,
    /// What the coordinator has spent on the download and the query.
    own_seconds: f64,
    _download: Option<Reservation>,
}

impl<'a> Probe<'a> {
    /// Makes the query and the key to its answer, and sends nothing yet.
    pub(super) async fn new(
        coordinator: &'a Coordinator,
        turn: &'a Turn,
    ) -> Result<(Self, OwnRetrieval), ApiError> {
        let (view, started) = (coordinator.cluster.view(), Instant::now());
        let placed = view.serving(turn.database)?;
        let gone = || ApiError::new(ProblemKind::SnapshotGone, "the table has changed");
        let table = placed
            .candidate
            .snapshot
            .tables()
            .iter()
            .rev()
            .nth(turn.depth);
        let table = table.ok_or_else(gone)?;
        let plan = coordinator
            .plan_for(&view, placed, table, turn.scheme)
            .ok_or_else(gone)?;
        let preparation = table.preparation(turn.scheme.name());
        let offered = Offered {
            placed,
            table,
            preparation,
        };
        let client = Ipv4Addr::UNSPECIFIED.into();
        let terms = coordinator.terms(&view, turn.database, offered, plan.clone(), client)?;
        let session = coordinator.sessions.reserve(terms)?;

        let (mut setup, mut paid, mut blobs) = (None, None, table.block_blobs());
        if let Some(prepared) = preparation {
            let (blob, seed) = (prepared.download, prepared.seed);
            let download = match placed.candidate.stock.held(blob.hash) {
                Some(held) => held,
                None => {
                    let reserved = coordinator.sessions.budget().reserve(client, blob.bytes);
                    paid = Some(reserved.inspect_err(|error| {
                        if error.0.kind == ProblemKind::TooLarge {
                            coordinator
                                .findings
                                .note(turn, Some(format!("to read its download, {error}")));
                        }
                    })?);
                    read(coordinator, turn, coordinator.store.read_whole(blob)).await?
                }
            };
            setup = Some(Setup { seed, download });
            blobs.extend(&prepared.blocks);
        }
        let (own, queries) = compute(move || OwnRetrieval::new(plan, setup)).await??;
        session.accept_whole(&queries).await?;
        let request_id = RequestId::from(RandomId::generate());
        let probe = Self {
            scatter: Scatter::new(session.clone(), coordinator.cluster.views(), request_id),
            coordinator,
            turn,
            session,
            queries: queries.into(),
            blobs,
            own_seconds: started.elapsed().as_secs_f64(),
            _download: paid,
        };
        Ok((probe, own))
    }

    /// Has the cluster answer, and says whether that gives the slots that the store has.
    pub(super) async fn is_answered_rightly(&self, own: OwnRetrieval) -> Result<bool, ApiError> {
        self.scatter
            .run(self.scatter.open(self.turn.replica).await?)
            .await?;
        let answer: AnswerPart = self.session.whole_answer().await?.decode()?;
        let (block, bytes) = own.place();
        let (store, blob) = (&self.coordinator.store, self.blobs[block as usize]);
        let Ok(found) = compute(move || own.decode(&answer.rows)).await? else {
            return Ok(false);
        };
        if store
            .read_blob(blob.hash, bytes.clone())
            .await
            .is_ok_and(|stored| stored == found)
        {
            return Ok(true);
        }
        // A range has no hash, so the store's copy may be the wrong one.
        let stored = self.read_block(block).await?;
        Ok(stored[bytes.start as usize..bytes.end as usize] == found)
    }

    /// A block from the store, checked against its hash.
    pub(super) async fn read_block(&self, number: u32) -> Result<Bytes, ApiError> {
        let (coordinator, blob) = (self.coordinator, self.blobs[number as usize]);
        read(coordinator, self.turn, coordinator.store.read_whole(blob)).await
    }

    /// How long the whole cluster would be busy with it.
    pub(super) fn cluster_seconds(&self) -> f64 {
        let terms = &self.session.terms;
        (terms.plan.work_seconds() + self.own_seconds) / f64::from(terms.capacity.threads.max(1))
    }
}

/// Reads from the store, and tells the operator of any damage.
async fn read(
    coordinator: &Coordinator,
    turn: &Turn,
    reading: impl Future<Output = Result<Bytes, cbpir_store::Error>>,
) -> Result<Bytes, ApiError> {
    reading.await.map_err(|error| {
        if error.is_damage() {
            coordinator.findings.note(turn, Some(error.to_string()));
        }
        unusable(error)
    })
}
