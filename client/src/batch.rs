//! Runs several retrievals so that no result changes when or whether a later request goes.

use futures_util::{StreamExt, stream};
use tokio::task::spawn_blocking;

use crate::{Answered, Builder, Error, Retrieval, Stage};

pub(crate) type Outcomes = Vec<Result<Retrieval, Error>>;

/// Runs `fetch` on each of `items`. Answers are decoded on other threads, and are looked at only
/// when all traffic is over. A failed exchange ends the batch, and the retrievals that had not
/// finished share its error.
pub(crate) async fn run<T, F>(options: &Builder, items: Vec<T>, fetch: impl Fn(T) -> F) -> Outcomes
where
    F: Future<Output = Result<Answered, Error>>,
{
    let total = items.len();
    let mut decoding: Vec<_> = (0..total).map(|_| None).collect();
    let mut failure = None;
    let numbered = stream::iter(items.into_iter().enumerate()).map(|(number, item)| {
        let fetching = fetch(item);
        async move { (number, fetching.await) }
    });
    let mut answers = numbered
        .buffer_unordered(options.concurrency.get())
        .enumerate();
    while let Some((finished, (number, answer))) = answers.next().await {
        match answer {
            Ok(answer) => decoding[number] = Some(spawn_blocking(|| answer.decode())),
            Err(error) => {
                failure = Some(error);
                break;
            }
        }
        options
            .progress
            .report(Stage::Batch, finished as u64 + 1, total as u64);
    }
    drop(answers);

    let mut outcomes = Vec::with_capacity(total);
    for decoding in decoding {
        outcomes.push(match decoding {
            Some(task) => task
                .await
                .unwrap_or_else(|error| Err(Error::Runtime(error.to_string()))),
            None => Err(failure
                .clone()
                .expect("only a failure leaves a retrieval unfinished")),
        });
    }
    outcomes
}
