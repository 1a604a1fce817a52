//! Admission and expiry, with a clock that the test moves.

use cbpir_core::{
    plan::{Capacity, Planner, ShapeChoice},
    wire::QueryPart,
};
use cbpir_service::{Memory, Message, PausedClock};

use super::*;
use crate::cluster::Snapshot;

const SECOND: Duration = Duration::from_secs(1);

fn terms(host: u8) -> Terms {
    let snapshot = Snapshot::example(1, 1);
    let layout = cbpir_core::Layout::new(12, 4096, 2).unwrap();
    let capacity = Capacity::unlimited(1, layout.blocks());
    let planner = Planner::new(layout, capacity.clone());
    let chosen = planner.private(&ShapeChoice::Rounds(2)).unwrap();
    let plan = chosen.strategy.plan().unwrap().clone();
    Terms {
        client: [192, 0, 2, host].into(),
        database: Default::default(),
        blocks: Vec::new(),
        parts: plan.parts(&capacity),
        plan,
        capacity,
        _pin: snapshot.pin(),
    }
}

struct Rig {
    sessions: Sessions,
    time: PausedClock,
}

impl Rig {
    fn new(limits: Limits) -> Self {
        let (budget, time) = (
            Budget::new(Some(1 << 40), Memory::detect(None)),
            PausedClock::default(),
        );
        Self {
            sessions: Sessions::new(limits, budget, time.clock()),
            time,
        }
    }

    fn open(&self, host: u8, ends: Ends) -> Result<Arc<Session>, ApiError> {
        let (Admitted::New(session) | Admitted::Already(session)) =
            self.sessions
                .admit(RandomId::generate(), terms(host), ends)?;
        Ok(session)
    }

    /// Opens sessions for one client until it is refused.
    fn hoard(&self, host: u8) -> Vec<Arc<Session>> {
        (0..100)
            .map_while(|_| self.open(host, Ends::WhenIdle).ok())
            .collect()
    }

    /// Moves the clock, and lets the sweep run.
    fn pass(&self, time: Duration) {
        self.time.advance(time);
        self.sessions.close_idle();
    }
}

async fn upload(session: &Session, round: usize) {
    let size = session.query_part_size(round, 0).unwrap();
    let zeros = |bytes| vec![0; bytes as usize].into();
    let query = QueryPart {
        head: zeros(size.head),
        columns: zeros(size.columns),
    };
    session.accept(round, 0, query).await.unwrap();
}

#[test]
fn an_idle_session_is_closed_and_freed_unless_a_request_owns_it() {
    let rig = Rig::new(Limits::default());
    let owned = rig.open(1, Ends::WithItsRequest).unwrap();
    let one_session = rig.sessions.budget().reserved();
    let closed = rig.open(1, Ends::WhenIdle).unwrap().closed.clone();
    rig.pass(90 * SECOND);
    assert!(!closed.is_cancelled());
    rig.pass(SECOND);
    assert!(closed.is_cancelled() && !owned.closed.is_cancelled());
    assert_eq!(rig.sessions.budget().reserved(), one_session);
}

#[tokio::test]
async fn a_new_part_keeps_a_session_open_and_a_repeated_request_does_not() {
    let rig = Rig::new(Limits::default());
    let session = rig.open(1, Ends::WhenIdle).unwrap();
    rig.pass(60 * SECOND);
    upload(&session, 0).await;
    rig.pass(60 * SECOND);
    assert_eq!(rig.sessions.count(), 1);
    upload(&session, 0).await;
    session.poll_answer(0, Duration::ZERO).await.unwrap();
    rig.pass(31 * SECOND);
    assert_eq!(rig.sessions.count(), 0);
}

#[tokio::test]
async fn waiting_for_the_workers_keeps_a_session_open_and_fetching_again_does_not() {
    let rig = Rig::new(Limits::default());
    let session = rig.open(1, Ends::WhenIdle).unwrap();
    upload(&session, 0).await;
    upload(&session, 1).await;
    let poll_after_a_minute = async || {
        rig.pass(60 * SECOND);
        session.poll_answer(0, Duration::ZERO).await.unwrap();
    };
    poll_after_a_minute().await;
    poll_after_a_minute().await;
    session.publish(Message::of(&"rows"));
    poll_after_a_minute().await;
    poll_after_a_minute().await;
    assert_eq!(rig.sessions.count(), 1);
    rig.pass(31 * SECOND);
    assert_eq!(rig.sessions.count(), 0);
}

#[test]
fn one_client_gets_no_more_than_half_of_the_sessions() {
    for (sessions, of_one) in [(1, 1), (10, 5), (1024, 64)] {
        let rig = Rig::new(Limits {
            sessions,
            ..Limits::default()
        });
        assert_eq!(rig.hoard(1).len(), of_one);
        rig.sessions.close_all();
        assert_eq!(rig.hoard(1).len(), of_one);
    }
}

#[test]
fn one_client_gets_half_of_the_queue_and_stalled_sessions_hold_up_nobody() {
    let queued_work = Duration::from_secs_f64(8.5 * terms(1).plan.work_seconds());
    let rig = Rig::new(Limits {
        queued_work,
        ..Limits::default()
    });
    let running = |host| {
        let hoard = rig.hoard(host);
        hoard.iter().for_each(|session| session.record_work(0.0));
        hoard.len()
    };
    assert_eq!([1, 2, 3, 4].map(running), [4, 4, 1, 0]);
    rig.time.advance(5 * SECOND);
    assert_eq!(running(4), 4);
}
