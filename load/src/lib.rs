//! Drives a cbpir cluster with real queries, checks the answers and reports the speed.
//!
//! ```no_run
//! use cbpir_load::{Length, Options, Pace};
//!
//! # async fn example() -> Result<(), cbpir_client::Error> {
//! let server = cbpir_client::Client::builder("http://127.0.0.1:7700");
//! let options = Options::new(Pace::Closed { concurrency: 4 }, Length::Count(1000));
//! let report = cbpir_load::run(server, options, std::future::pending(), |_| {}).await?;
//! let report = report.expect("nothing stops this run");
//! assert_eq!(report.failure(), None);
//! # Ok(()) }
//! ```
//!
//! A retrieval's latency runs from when it was due to the last byte of its answer. So a server
//! that stalls is charged for every retrieval that had to wait, and nothing needs correcting later.

mod conditions;
mod driver;
mod limits;
mod options;
mod page;
mod report;
mod retriever;
mod summary;
mod sweep;
mod tally;
mod timeline;
mod units;

use std::{
    future::pending,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use cbpir_client::{Builder, Error, Mode};
pub use limits::{Allowance, Limits};
pub use options::{Length, Options, Pace, Progress, Stage};
pub use report::Report;
pub use summary::Section;
pub use sweep::{Sweep, sweep};
pub use units::Seconds;

use crate::{
    conditions::Conditions,
    driver::Driver,
    report::{Setup, Subject},
    retriever::Retriever,
};

/// Connects to `server`, warms up, prepares queries if asked to, and measures.
///
/// When `stop` is ready, it ends the measurement at once and reports what it has seen, or gives nothing
/// if no retrieval had ended. Tasks of the runtime then close the sessions that were abandoned.
///
/// Wrong answers and failed retrievals are counted, not returned as errors: see
/// [`Report::failure`].
pub async fn run(
    server: Builder,
    options: Options,
    stop: impl Future<Output = ()>,
    progress: impl Fn(Progress),
) -> Result<Option<Report>, Error> {
    options.check().map_err(Error::Config)?;
    let mut stop = pin!(stop);
    let (retriever, subject, setup) = tokio::select! {
        biased;
        () = &mut stop => return Ok(None),
        ready = set_up(server, &options, &progress) => ready?,
    };
    let driver = Driver {
        pace: options.pace,
        length: options.length,
        stage: Stage::Measure,
    };
    let retrieve = |number, due| {
        retriever
            .clone()
            .retrieve(due, number % options.check_every == 0)
    };
    let tally = driver.drive(retrieve, stop, progress).await;
    let report = tally.report(&options, subject, setup);
    Ok((report.started > report.abandoned || report.wrong > 0).then_some(report))
}

async fn connect(
    server: Builder,
    options: &Options,
) -> Result<(Arc<Retriever>, Conditions), Error> {
    // Asking a busy server again would hide its refusals inside the latency.
    let server = server.mode(options.mode.clone()).patience(Duration::ZERO);
    // Targets are drawn for one snapshot, so the retriever itself says when to move to the next.
    let server = server.max_age(Duration::MAX).keep_alive(true);
    let mut client = server.clone().connect().await?;
    // Left to itself, a lookup of many keys might download the table, and put no load on the workers.
    if matches!(options.mode, Mode::Auto) && options.keys.get() > 1 {
        let chosen = client
            .plan(options.keys.get())
            .await?
            .map(|plan| plan.scheme().name());
        let mut modes = Mode::each_way(Default::default()).into_iter();
        let mode = modes.find(|mode| Some(mode.name()) == chosen);
        client = server.mode(mode.unwrap_or_default()).connect().await?;
    }
    let conditions = Conditions::now(&client).await;
    Ok((Arc::new(Retriever::new(client, options).await), conditions))
}

/// All that stays out of the measured time.
async fn set_up(
    server: Builder,
    options: &Options,
    progress: &impl Fn(Progress),
) -> Result<(Arc<Retriever>, Subject, Setup), Error> {
    let started = Instant::now();
    let (retriever, conditions) = connect(server, options).await?;
    let (plan, capacity, hint_bytes) = retriever.plan().await?;

    let driver = Driver {
        pace: Pace::Closed { concurrency: 1 },
        length: Length::Count(options.warm_up),
        stage: Stage::WarmUp,
    };
    let retrieve = |_, due| retriever.clone().retrieve(due, true);
    let warm_up = driver.drive(retrieve, pending(), progress).await;

    let wanted = options.retrievals(warm_up.quickest_exchange());
    let prepared = match options.prepare {
        Some(memory) => retriever.stock(wanted, &plan, memory, progress).await?,
        None => 0,
    };
    let subject = Subject::new(&plan, &capacity, options, conditions);
    Ok((
        retriever,
        subject,
        warm_up.setup(hint_bytes, prepared, started.elapsed()),
    ))
}
