//! Runs several retrievals so that no result changes when or whether a later request goes.

use futures_util::{StreamExt, stream};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::{Answered, Builder, Error, Retrieval, Stage, retrieval::Unmasked, task::off_runtime};

/// Slots are looked into when all traffic is over, or else in bulk when this many bytes of them
/// have piled up.
const HELD_BYTES: u64 = 256 << 20;

pub(crate) type Outcomes = Vec<Result<Retrieval, Error>>;

type Held = Vec<(usize, JoinHandle<Result<Unmasked, Error>>)>;

/// Runs `fetch` on each of `items`. A failed exchange ends the batch, and the retrievals that had
/// not finished share its error.
pub(crate) async fn run<T, F>(options: &Builder, items: Vec<T>, fetch: impl Fn(T) -> F) -> Outcomes
where
    F: Future<Output = Result<Answered, Error>>,
{
    let total = items.len();
    let (mut held, mut extracting, mut failure) = (Held::new(), Vec::new(), None);
    let numbered = stream::iter(items.into_iter().enumerate()).map(|(number, item)| {
        let fetching = fetch(item);
        async move { (number, fetching.await) }
    });
    let mut answers = numbered
        .buffer_unordered(options.concurrency.get())
        .enumerate();
    while let Some((finished, (number, answer))) = answers.next().await {
        let answer = match answer {
            Ok(answer) => answer,
            Err(error) => {
                failure = Some(error);
                break;
            }
        };
        if held.len() as u64 * answer.slot_size() >= HELD_BYTES {
            extracting.push(tokio::spawn(extract(std::mem::take(&mut held))));
        }
        held.push((number, spawn_blocking(|| answer.unmask())));
        options
            .progress
            .report(Stage::Batch, finished as u64 + 1, total as u64);
    }
    drop(answers);
    extracting.push(tokio::spawn(extract(held)));

    let unfinished = failure.unwrap_or(Error::Runtime("decoding failed".into()));
    let mut outcomes = vec![Err(unfinished); total];
    for task in extracting {
        for (number, outcome) in task.await.unwrap_or_default() {
            outcomes[number] = outcome;
        }
    }
    outcomes
}

async fn extract(held: Held) -> Vec<(usize, Result<Retrieval, Error>)> {
    let mut slots = Vec::with_capacity(held.len());
    for (number, task) in held {
        slots.extend(task.await.map(|slot| (number, slot)));
    }
    let each =
        |(number, slot): (_, Result<Unmasked, _>)| (number, slot.and_then(Unmasked::extract));
    off_runtime(move || slots.into_iter().map(each).collect())
        .await
        .unwrap_or_default()
}
