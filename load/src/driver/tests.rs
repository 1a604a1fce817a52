//! The schedule and the report, with retrievals that take a set time and need no cluster.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cbpir_client::{Error, Stats};
use cbpir_core::wire::{Problem, ProblemKind};

use super::*;
use crate::{
    Options, Report,
    report::{Setup, Subject},
    retriever::{Answer, Check},
};

const MS: Duration = Duration::from_millis(1);

fn outcome(due: Instant, ended: Instant, error: Option<Error>) -> Outcome {
    let mut stats = Stats::default();
    stats.database_bytes = 1000;
    let answer = Answer {
        stats,
        query: None,
        check: Check::Right(MS),
    };
    Outcome {
        due,
        ended,
        restarts: 0,
        answer: error.map_or(Ok(answer), Err),
    }
}

/// Also returns the most retrievals that ran at once.
async fn drive(pace: Pace, length: Length, each: Duration) -> (Report, usize) {
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let retrieve = |_, due| {
        let counts = counts.clone();
        counts[1].fetch_max(counts[0].fetch_add(1, SeqCst) + 1, SeqCst);
        async move {
            sleep(each).await;
            counts[0].fetch_sub(1, SeqCst);
            outcome(due, Instant::now(), None)
        }
    };
    let driver = Driver {
        pace,
        length,
        stage: Stage::Measure,
    };
    let tally = driver.drive(retrieve, std::future::pending(), |_| {}).await;
    (report(tally), counts[1].load(SeqCst))
}

fn report(tally: Tally) -> Report {
    let options = Options::new(Pace::Closed { concurrency: 1 }, Length::Count(1));
    tally.report(&options, Subject::default(), Setup::default())
}

fn open(rate: f64, max_in_flight: usize) -> Pace {
    Pace::Open {
        rate,
        max_in_flight,
    }
}

#[tokio::test]
async fn a_closed_loop_keeps_its_concurrency_and_makes_its_count() {
    let (report, most) = drive(Pace::Closed { concurrency: 3 }, Length::Count(10), MS).await;
    assert_eq!((report.started, report.completed, most), (10, 10, 3));
    assert_eq!((report.held_back, report.not_started), (0, 0));
}

#[tokio::test]
async fn an_open_loop_never_seems_to_beat_its_rate() {
    for length in [Length::Count(10), Length::Duration(100 * MS)] {
        let (report, _) = drive(open(100.0, 64), length, Duration::ZERO).await;
        assert_eq!(
            (report.completed, report.held_back, report.not_started),
            (10, 0, 0)
        );
        assert!(report.queries_per_second <= 100.0, "{report:?}");
    }
}

#[tokio::test]
async fn waiting_for_a_place_counts_as_latency() {
    let (report, most) = drive(open(1000.0, 1), Length::Count(10), 20 * MS).await;
    assert_eq!((report.completed, report.held_back, most), (10, 9, 1));
    // The last is due after 9 ms, and cannot end before 200 ms.
    assert!(report.latency.unwrap().max >= 0.191, "{report:?}");
}

#[tokio::test]
async fn what_an_open_loop_could_not_start_is_counted() {
    let (report, most) = drive(open(1e6, 2), Length::Duration(50 * MS), 100 * MS).await;
    assert_eq!((report.completed, report.not_started, most), (2, 49_998, 2));
    assert!(
        report
            .warnings()
            .iter()
            .any(|warning| warning.contains("49998"))
    );
}

#[test]
fn rounding_adds_no_retrieval_to_a_schedule() {
    for millis in 1..5000 {
        let due = open(100.0, 1).due_within(millis * MS);
        assert_eq!(due, Some(millis.div_ceil(10).into()));
    }
}

#[test]
fn the_figures_are_those_of_the_outcomes() {
    let (start, mut tally) = (Instant::now(), Tally::default());
    for millis in 1..=1000 {
        tally.record(outcome(start, start + millis * MS, None), start);
    }
    let busy = Error::Server {
        url: "http://127.0.0.1:1/".into(),
        problem: Problem::new(ProblemKind::Busy, "full"),
    };
    tally.record(outcome(start, start + 2000 * MS, Some(busy)), start);
    let report = report(tally);
    assert_eq!(
        (report.queries_per_second, report.scanned_bytes_per_second),
        (500.0, 500_000.0)
    );
    let times = report.latency.unwrap();
    for (found, wanted) in [
        (times.mean, 0.5005),
        (times.p50, 0.5),
        (times.p95, 0.95),
        (times.p99, 0.99),
    ] {
        assert!((found / wanted - 1.0).abs() <= 0.001, "{times:?}");
    }
    assert_eq!((times.max, report.curve.last().unwrap().1), (1.0, 1.0));
    assert_eq!(
        (
            report.errors["busy"].count,
            report.errors["busy"].max_seconds
        ),
        (1, 2.0)
    );
}

#[test]
fn a_page_can_be_drawn_of_any_run() {
    for (count, micros) in [(0, 0), (1, 0), (1, 5), (3, 900_000), (500, 100_000_000)] {
        let (start, mut tally) = (Instant::now(), Tally::default());
        for number in 1..=count {
            let ended = start + Duration::from_micros(number * micros);
            tally.record(outcome(start, ended, None), start);
        }
        let page = report(tally).page(None);
        assert_eq!(page.matches("<svg").count(), if count == 0 { 1 } else { 3 });
    }
}
