//! The two ways to retrieve: a session that the client drives, and one request.

use std::{net::IpAddr, sync::Arc, time::Duration};

use cbpir_core::{
    DatabaseName, RandomId, msgpack,
    plan::Plan,
    wire::{
        ENVELOPE_BYTES, Open, Opened, ProblemKind, QueryPart, Retrieve, cluster::NumberedBlock,
    },
};
use cbpir_service::{ApiError, Message, RequestId};
use tokio::{sync::oneshot, time::Instant};
use tracing::Instrument;

use crate::{
    Coordinator,
    admission::{Admitted, Ends},
    caller::Caller,
    cluster::{Offered, View},
    scatter::Scatter,
    session::{Polled, QuerySize, Session, Terms, closed},
};

/// How long a request for a part that is not ready waits before it is told the progress.
const POLL: Duration = Duration::from_secs(2);

impl Coordinator {
    /// Opens a session. The same request with the same affinity gives the same session.
    pub(crate) async fn open(
        self: &Arc<Self>,
        caller: Caller,
        open: Open,
    ) -> Result<Opened, ApiError> {
        let id = match &caller.affinity {
            Some(affinity) => self.id_key.derive(&msgpack::encode(&(
                &caller.client,
                caller.database,
                affinity,
                &open,
            ))),
            None => RandomId::generate(),
        };
        // A repeat finds its session even if a new one would be refused by now.
        let admitted = match self.sessions.get(id) {
            Ok(session) => Admitted::Already(session),
            Err(_) => {
                let terms = self.check_retrieval(&caller, open)?;
                self.sessions.admit(id, terms, Ends::WhenIdle)?
            }
        };
        let session = match admitted {
            Admitted::Already(session) => session,
            Admitted::New(session) => self.start(id, session, caller.request_id).await?,
        };
        Ok(Opened {
            session: id,
            parts: session.terms.parts,
        })
    }

    /// Takes one part of a query. `read` gets the most bytes that its body may have, and is called
    /// only when the session's reservation has room for them.
    pub(crate) async fn upload<F: Future<Output = Result<QueryPart, ApiError>>>(
        &self,
        id: RandomId,
        round: usize,
        part: u64,
        read: impl FnOnce(u64) -> F,
    ) -> Result<(), ApiError> {
        let session = self.sessions.get(id)?;
        let QuerySize { head, columns } = session.query_part_size(round, part)?;
        let _turn = session.uploads.acquire().await;
        let query = read(head + columns + ENVELOPE_BYTES).await?;
        session.accept(round, part, query).await
    }

    /// One part of the answer, or the progress if it is not ready soon.
    pub(crate) async fn answer(&self, id: RandomId, part: u64) -> Result<Polled, ApiError> {
        // Waiting counts as progress only when it ends, so it must end before the session would.
        let patience = POLL.min(self.limits.session_idle / 4);
        let session = self.sessions.get(id)?;
        Ok(match session.poll_answer(part, patience).await? {
            Polled::Ready(rows) => Polled::Ready(rows.holding(session)),
            pending => pending,
        })
    }

    /// Runs a whole retrieval as a session that ends with this call.
    pub(crate) async fn retrieve(
        self: &Arc<Self>,
        caller: Caller,
        retrieve: Retrieve,
    ) -> Result<Message, ApiError> {
        let (open, rounds) = retrieve.split();
        let terms = self.check_retrieval(&caller, open)?;
        if !terms.plan.fits_one_body(&terms.capacity) {
            let detail = "the query or the answer does not fit in one body; open a session";
            return Err(ApiError::new(ProblemKind::TooLarge, detail));
        }
        check_whole(&terms.plan, &rounds)?;
        let id = RandomId::generate();
        let (Admitted::New(session) | Admitted::Already(session)) =
            self.sessions.admit(id, terms, Ends::WithItsRequest)?;
        let _closer = Closer(self, id);
        let session = self.start(id, session, caller.request_id).await?;
        session.accept_whole(&rounds).await?;
        Ok(session.whole_answer().await?.holding(session))
    }

    fn check_retrieval(&self, caller: &Caller, open: Open) -> Result<Terms, ApiError> {
        self.check_not_draining()?;
        let view = self.cluster.view();
        let offered = view.offered(caller.database, &open, self.clock.now())?;
        let plan = Plan::new(offered.table.layout, open.scheme, open.shape)?;
        self.terms(&view, caller.database, offered, plan, caller.client)
    }

    /// Fails unless the cluster would admit the retrieval if it were idle.
    pub(crate) fn terms(
        &self,
        view: &View,
        database: DatabaseName,
        offered: Offered<'_>,
        plan: Plan,
        client: IpAddr,
    ) -> Result<Terms, ApiError> {
        let capacity = self.capacity(view, offered.placed);
        let plan = plan.on(capacity.kernels);
        plan.check(&capacity)?;
        Ok(Terms {
            client,
            database,
            blocks: blocks_of(&offered, &plan)?,
            parts: plan.parts(&capacity),
            plan,
            capacity,
            _pin: offered.placed.candidate.snapshot.pin(),
        })
    }

    /// Starts the session's work in the background, and waits until the workers have admitted it.
    async fn start(
        self: &Arc<Self>,
        id: RandomId,
        session: Arc<Session>,
        request_id: RequestId,
    ) -> Result<Arc<Session>, ApiError> {
        let (admit, admitted) = oneshot::channel();
        let scatter = Scatter::new(session.clone(), self.cluster.views(), request_id);
        let (coordinator, running, started) = (self.clone(), session.clone(), Instant::now());
        let work = async move {
            let shares = match scatter.open(0).await {
                Ok(shares) => shares,
                Err(refusal) => {
                    let _ = admit.send(Err(refusal));
                    return coordinator.sessions.close(id);
                }
            };
            let _ = admit.send(Ok(()));
            let (plan, outcome) = (&running.terms.plan, scatter.run(shares).await);
            let database = running.terms.database;
            coordinator
                .traffic
                .count_retrieval(database, plan, outcome.is_ok());
            match outcome {
                Ok(()) => {
                    tracing::info!(?plan, seconds = started.elapsed().as_secs_f64(), "summed")
                }
                Err(failure) => {
                    tracing::warn!(?plan, cause = failure.0.detail, "a session failed");
                    running.fail(failure);
                }
            }
        };
        tokio::spawn(
            session
                .closed
                .clone()
                .run_until_cancelled_owned(work)
                .in_current_span(),
        );
        admitted.await.map_err(|_| closed())?.map(|()| session)
    }
}

/// Closes a session when its request ends, also if the client goes away.
struct Closer<'a>(&'a Coordinator, RandomId);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        self.0.sessions.close(self.1);
    }
}

/// The blocks that `plan` sums: the table's own, and those of the preparation that was named.
fn blocks_of(offered: &Offered<'_>, plan: &Plan) -> Result<Vec<NumberedBlock>, ApiError> {
    let name = plan.scheme().name();
    let fitting = offered
        .preparation
        .filter(|one| one.scheme == name && one.shape == *plan.shape());
    let prepared = fitting.map_or(&[][..], |one| &one.blocks);
    if prepared.len() != plan.prepared_blocks() as usize {
        let detail = format!("{name} needs the name of a preparation that was made for this shape");
        return Err(ApiError::new(ProblemKind::Unsupported, detail));
    }
    let hashes = offered
        .table
        .blocks
        .iter()
        .copied()
        .chain(prepared.iter().map(|block| block.hash));
    Ok((0..)
        .zip(hashes)
        .map(|(number, hash)| NumberedBlock { number, hash })
        .collect())
}

fn check_whole(plan: &Plan, queries: &[QueryPart]) -> Result<(), ApiError> {
    let (rounds, sizes) = (plan.rounds(), plan.sizes());
    if queries.len() != rounds.len() {
        let detail = format!(
            "the shape has {} rounds, not {}",
            rounds.len(),
            queries.len()
        );
        return Err(ApiError::malformed(detail));
    }
    rounds.iter().zip(queries).try_for_each(|(round, query)| {
        let size = QuerySize {
            head: sizes.head as u64,
            columns: plan.wire_bytes(round, round.columns),
        };
        size.check(query)
    })
}
