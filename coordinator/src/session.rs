//! One retrieval on the coordinator: the queries that have arrived and the answer so far.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    net::IpAddr,
    sync::Mutex,
    time::{Duration, Instant},
};

use cbpir_core::{
    DatabaseName,
    plan::{Capacity, Parts, Plan},
    wire::{AnswerPart, Pending, ProblemKind, QueryPart, cluster::NumberedBlock},
};
use cbpir_service::{ApiError, Clock, Message, Reservation, compute, in_own_pages, lock};
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{clients::Claim, cluster::SnapshotPin};

/// A session that lacks part of its query, and has done no work for this long, is not running.
const STALLED: Duration = Duration::from_secs(5);

/// A session that holds more than this keeps it out of the allocator, which would not give the
/// memory back when the session closes. A smaller one is faster in memory that is used again.
const LARGE_BYTES: u64 = 16 << 20;

/// What a session is opened with: a retrieval that an idle cluster would admit.
pub(crate) struct Terms {
    pub(crate) client: IpAddr,
    pub(crate) database: DatabaseName,
    /// Every block that the answer is a sum over.
    pub(crate) blocks: Vec<NumberedBlock>,
    pub(crate) plan: Plan,
    pub(crate) parts: Parts,
    /// The cluster as it was when the plan was checked.
    pub(crate) capacity: Capacity,
    pub(crate) _pin: SnapshotPin,
}

/// The bytes that a query, or one part of it, must have.
#[derive(Clone, Copy)]
pub(crate) struct QuerySize {
    pub(crate) head: u64,
    pub(crate) columns: u64,
}

/// What a request for one part of the answer gets.
pub(crate) enum Polled {
    Ready(Message),
    /// The part is not finished, and the client should ask again.
    Pending(Pending),
}

impl Terms {
    pub(crate) fn is_large(&self) -> bool {
        self.plan.upload_bytes() + self.plan.download_bytes() > LARGE_BYTES
    }
}

pub(crate) struct Session {
    pub(crate) terms: Terms,
    pub(crate) closed: CancellationToken,
    /// The bodies being read at once, which the reservation pays for.
    pub(crate) uploads: Semaphore,
    /// Kept to the end, to replay a lost worker's share and to recognise a repeated part.
    queries: watch::Sender<HashMap<(usize, u64), QueryPart>>,
    query_parts: u64,
    answer: watch::Sender<Answer>,
    activity: Mutex<Activity>,
    clock: Clock,
    _claim: Claim,
    _memory: Reservation,
}

#[derive(Default)]
struct Answer {
    /// The finished parts, which come in order.
    parts: Vec<Message>,
    failure: Option<ApiError>,
}

struct Activity {
    /// Only a step forward counts, so that repeating a request cannot keep a session open.
    progressed: Instant,
    fetched: HashSet<u64>,
    /// The estimated seconds of work done.
    worked: f64,
    last_worked: Option<Instant>,
}

impl Session {
    pub(crate) fn new(terms: Terms, claim: Claim, memory: Reservation, clock: Clock) -> Self {
        let activity = Activity {
            progressed: clock.now(),
            fetched: HashSet::new(),
            worked: 0.0,
            last_worked: None,
        };
        Self {
            query_parts: terms
                .plan
                .rounds()
                .iter()
                .map(|round| terms.parts.in_query(round))
                .sum(),
            terms,
            clock,
            _claim: claim,
            _memory: memory,
            closed: CancellationToken::new(),
            uploads: Semaphore::new(Parts::IN_FLIGHT),
            queries: watch::Sender::default(),
            answer: watch::Sender::default(),
            activity: Mutex::new(activity),
        }
    }

    pub(crate) fn answer_parts(&self) -> u64 {
        self.terms.parts.in_answer(self.terms.plan.last_round())
    }

    /// The bytes of the head and of the columns in one part of a query.
    pub(crate) fn query_part_size(&self, round: usize, part: u64) -> Result<QuerySize, ApiError> {
        let Terms { plan, parts, .. } = &self.terms;
        let columns = plan
            .rounds()
            .get(round)
            .map(|round| (round, parts.columns_of(round, part)));
        let (in_round, columns) = columns
            .filter(|(_, columns)| !columns.is_empty())
            .ok_or_else(|| {
                ApiError::new(
                    ProblemKind::NotFound,
                    format!("round {round} has no part {part}"),
                )
            })?;
        let head = if part == 0 {
            plan.sizes().head as u64
        } else {
            0
        };
        Ok(QuerySize {
            head,
            columns: plan.wire_bytes(in_round, columns.end - columns.start),
        })
    }

    /// Checks one part of a query, and keeps it in the form that workers take.
    pub(crate) async fn accept(
        &self,
        round: usize,
        part: u64,
        mut query: QueryPart,
    ) -> Result<(), ApiError> {
        self.query_part_size(round, part)?.check(&query)?;
        let (scanner, is_large) = (self.terms.plan.scanner().clone(), self.terms.is_large());
        let columns = self.terms.plan.rounds()[round].columns;
        let check = move || {
            if part == 0 {
                scanner.check_head(&query.head)?;
            }
            query.columns = scanner.widen(columns, query.columns);
            if is_large {
                query.columns = in_own_pages(query.columns);
            }
            scanner.check_query(&query.columns).map(|()| query)
        };
        let query = compute(check).await??;
        let mut earlier = None;
        self.queries
            .send_if_modified(|queries| match queries.entry((round, part)) {
                Entry::Occupied(known) => {
                    earlier = Some(known.get().clone());
                    false
                }
                Entry::Vacant(vacant) => {
                    vacant.insert(query.clone());
                    true
                }
            });
        match earlier {
            None => lock(&self.activity).progressed = self.clock.now(),
            Some(earlier) if earlier == query => {}
            Some(_) => {
                let detail =
                    format!("part {part} of round {round} was sent before with other bytes");
                return Err(ApiError::new(ProblemKind::Conflict, detail));
            }
        }
        Ok(())
    }

    /// Takes every round's query at once.
    pub(crate) async fn accept_whole(&self, queries: &[QueryPart]) -> Result<(), ApiError> {
        let Terms { plan, parts, .. } = &self.terms;
        for (number, (round, query)) in plan.rounds().iter().zip(queries).enumerate() {
            for (part, piece) in (0..).zip(parts.split(plan, round, query)) {
                self.accept(number, part, piece).await?;
            }
        }
        Ok(())
    }

    /// Waits until the client has sent this part.
    pub(crate) async fn query_part(&self, round: usize, part: u64) -> QueryPart {
        let mut queries = self.queries.subscribe();
        let arrived = queries
            .wait_for(|queries| queries.contains_key(&(round, part)))
            .await;
        arrived.expect("the session holds the sender")[&(round, part)].clone()
    }

    /// Waits until the answer has `parts` parts.
    pub(crate) async fn answered(&self, parts: u64) {
        let _ = self
            .answer
            .subscribe()
            .wait_for(|all| all.parts.len() as u64 >= parts)
            .await;
    }

    pub(crate) fn publish(&self, part: Message) {
        self.answer.send_modify(|answer| answer.parts.push(part));
    }

    pub(crate) fn fail(&self, error: ApiError) {
        self.answer
            .send_modify(|answer| answer.failure = Some(error));
    }

    /// Waits for one part of the answer for as long as it takes.
    pub(crate) async fn answer_part(&self, part: u64) -> Result<Message, ApiError> {
        if part >= self.answer_parts() {
            let detail = format!("the answer has parts 0 to {}", self.answer_parts() - 1);
            return Err(ApiError::new(ProblemKind::NotFound, detail));
        }
        let mut answers = self.answer.subscribe();
        let settled =
            answers.wait_for(|all| all.parts.len() as u64 > part || all.failure.is_some());
        match self.closed.run_until_cancelled(settled).await {
            Some(Ok(answer)) => match &answer.failure {
                Some(failure) => Err(failure.clone()),
                None => Ok(answer.parts[part as usize].clone()),
            },
            _ => Err(closed()),
        }
    }

    /// Waits for all parts of the answer, and makes one of them.
    pub(crate) async fn whole_answer(&self) -> Result<Message, ApiError> {
        if self.answer_parts() == 1 {
            return self.answer_part(0).await;
        }
        let mut rows = Vec::with_capacity(self.terms.plan.download_bytes() as usize);
        for part in 0..self.answer_parts() {
            let part: AnswerPart = self.answer_part(part).await?.decode()?;
            rows.extend_from_slice(&part.rows);
        }
        Ok(Message::of(&AnswerPart { rows: rows.into() }))
    }

    /// One part of the answer, or the progress if it is not ready within `patience`.
    pub(crate) async fn poll_answer(
        &self,
        part: u64,
        patience: Duration,
    ) -> Result<Polled, ApiError> {
        let ready = timeout(patience, self.answer_part(part))
            .await
            .ok()
            .transpose()?;
        let is_uploaded = self.is_uploaded();
        let mut activity = lock(&self.activity);
        let is_progress = match ready {
            Some(_) => activity.fetched.insert(part),
            None => is_uploaded,
        };
        if is_progress {
            activity.progressed = self.clock.now();
        }
        let progress = (activity.worked / self.terms.plan.work_seconds()).min(1.0);
        Ok(ready.map_or(Polled::Pending(Pending { progress }), Polled::Ready))
    }

    pub(crate) fn record_work(&self, seconds: f64) {
        let mut activity = lock(&self.activity);
        activity.worked += seconds;
        activity.last_worked = Some(self.clock.now());
    }

    pub(crate) fn idle_time(&self) -> Duration {
        self.clock.since(lock(&self.activity).progressed)
    }

    /// The estimated seconds of one core that the session has yet to take.
    pub(crate) fn remaining_seconds(&self) -> f64 {
        let answer = self.answer.borrow();
        if answer.failure.is_some() || answer.parts.len() as u64 == self.answer_parts() {
            return 0.0;
        }
        (self.terms.plan.work_seconds() - lock(&self.activity).worked).max(0.0)
    }

    /// Whether workers can compute for it, as opposed to waiting for its client.
    pub(crate) fn is_running(&self) -> bool {
        self.is_uploaded()
            || lock(&self.activity)
                .last_worked
                .is_some_and(|then| self.clock.since(then) < STALLED)
    }

    fn is_uploaded(&self) -> bool {
        self.queries.borrow().len() as u64 == self.query_parts
    }
}

pub(crate) fn closed() -> ApiError {
    ApiError::new(ProblemKind::UnknownSession, "the session was closed")
}

impl QuerySize {
    pub(crate) fn check(self, query: &QueryPart) -> Result<(), ApiError> {
        let Self { head, columns } = self;
        let (sent_head, sent_columns) = (query.head.len() as u64, query.columns.len() as u64);
        if (sent_head, sent_columns) == (head, columns) {
            return Ok(());
        }
        Err(ApiError::malformed(format!(
            "the query has the wrong size: its head and columns need {head} and {columns} bytes, \
             not {sent_head} and {sent_columns}"
        )))
    }
}
