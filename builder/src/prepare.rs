//! Has each scheme prepare what it needs for a table whose blocks are stored.
//!
//! A scheme computes on a thread of its own and does no I/O. It places [`Order`]s with the build,
//! which reads and writes the store for it.

use std::sync::Arc;

use cbpir_core::{
    Layout, SchemeSpec, Shape,
    format::{BuiltWith, Preparation, Table},
    schemes::{PrepareError, Preparer},
};
use cbpir_store::{Draft, Store};
use futures_util::future::try_join;
use tokio::sync::mpsc;

use crate::{
    Job,
    error::{Error, Result},
    job::on_thread,
    workbench::{Bench, Order},
};

/// One preparation that a table is to get.
#[derive(Clone)]
pub(crate) struct Task {
    scheme: &'static str,
    preparer: &'static dyn Preparer,
    shape: Shape,
}

/// Each scheme that has something to prepare, by its name.
pub fn preparers() -> impl Iterator<Item = (&'static str, &'static dyn Preparer)> {
    let schemes = SchemeSpec::private_and_batch().into_iter();
    schemes.filter_map(|spec| Some((spec.name(), spec.scheme().preparer()?)))
}

/// What to prepare for a table of this `layout`. What this command asks for must be possible. What is
/// only the default, or was asked of an earlier build, is left out where it would not pay.
pub(crate) fn tasks(job: &Job, options: &BuiltWith, layout: &Layout) -> Result<Vec<Task>> {
    let mut tasks = Vec::new();
    for (scheme, preparer) in preparers() {
        let asked = options.prepare.get(preparer.noun()).copied();
        match (asked, preparer.shape(layout)) {
            (Some(true), Err(reason)) if job.options.prepare.contains_key(preparer.noun()) => {
                return Err(Error::Usage(reason.to_string()));
            }
            (asked, Ok(shape)) if asked.unwrap_or(preparer.is_default()) => {
                tasks.push(Task {
                    scheme,
                    preparer,
                    shape,
                });
            }
            _ => {}
        }
    }
    Ok(tasks)
}

/// Adds its preparations to `table`. Any that the same data had `before` are not computed again.
pub(crate) async fn prepare(
    draft: &Draft,
    job: &Arc<Job>,
    options: &BuiltWith,
    table: &mut Table,
    before: Option<&Table>,
) -> Result<()> {
    for (_, preparer) in preparers().filter(|(_, it)| options.prepare.get(it.noun()) == Some(&true))
    {
        if let Err(reason) = preparer.shape(&table.layout) {
            job.note(
                preparer.noun(),
                format_args!("the new table goes without --{}: {reason}", preparer.noun()),
            );
        }
    }
    for task in tasks(job, options, &table.layout)? {
        let preparation = match stored(draft.store(), before, &task).await {
            Some(stored) => stored,
            None => compute(draft, job, table, task).await?,
        };
        table.preparations.push(preparation);
    }
    Ok(())
}

/// `options`, asking also for each optional preparation that the same data had `before`. It costs
/// nothing to keep one, and clients have downloaded it.
pub(crate) fn keeping(options: &BuiltWith, before: Option<&Table>) -> BuiltWith {
    let mut options = options.clone();
    for (scheme, preparer) in preparers().filter(|(_, preparer)| !preparer.is_default()) {
        if before.is_some_and(|table| table.preparation(scheme).is_some()) {
            options
                .prepare
                .entry(preparer.noun().into())
                .or_insert(true);
        }
    }
    options
}

async fn stored(store: &Store, before: Option<&Table>, task: &Task) -> Option<Preparation> {
    let stored = before?
        .preparation(task.scheme)
        .filter(|stored| stored.shape == task.shape)?;
    for &blob in stored.blocks.iter().chain([&stored.download]) {
        store.check_whole(blob).await.ok()?;
    }
    Some(stored.clone())
}

async fn compute(draft: &Draft, job: &Arc<Job>, table: &Table, task: Task) -> Result<Preparation> {
    let (orders, mut placed) = mpsc::channel(1);
    let mut bench = Bench::new(task.scheme, job.clone(), orders, table.layout.bytes());
    let (id, layout) = (table.id, table.layout);
    let computing =
        on_thread(
            move || match task.preparer.prepare(id, &layout, &task.shape, &mut bench) {
                Ok(products) => Ok(Preparation {
                    scheme: task.scheme.into(),
                    shape: task.shape,
                    seed: products.seed,
                    download: products.download,
                    blocks: products.blocks,
                }),
                Err(PrepareError::Scheme(reason)) => Err(Error::Usage(reason.to_string())),
                Err(PrepareError::Stopped(_)) => Err(bench.into_failure()),
            },
        );
    let serving = async {
        while let Some(order) = placed.recv().await {
            match order {
                Order::Store(staged) => drop(draft.put_blob(staged).await?),
                Order::Read { unit, to } => {
                    for block in table.block_blobs() {
                        draft.store().send_pieces(block, unit, &to).await?;
                    }
                }
            }
        }
        Ok(())
    };
    // If the store fails, the thread only learns that it was stopped. So the store is heard first.
    let ((), preparation) = try_join(serving, computing).await?;
    Ok(preparation)
}
