//! What the client tells its own user of a batch: how far it has come, and what it cost.

use std::time::Duration;

use cbpir_core::{
    Mode,
    lookup::{Stage, Target},
};
use futures_executor::block_on;

use crate::{database::Database, host::Client};

#[test]
fn a_batch_reports_from_none_to_all_whether_it_asks_or_downloads() {
    for (mode, lookups, expected) in [
        (Mode::Xpir, 3, vec![0, 1, 2, 3]),
        (Mode::Download, 5000, vec![0, 4096, 5000]),
    ] {
        let client = Client::of(&Database::records(1), mode);
        client.look_up(&vec![Target::Index(5); lookups]);
        let reports = client.host().progress.take();
        let of_batch = reports.iter().filter(|report| report.stage == Stage::Batch);
        assert_eq!(
            of_batch.map(|report| report.done).collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn the_costs_of_a_batch_add_up_although_its_waits_overlap_and_a_lookup_fails() {
    let client = Client::of(&Database::records(1), Mode::Xpir);
    let look_up = |indices: &[u64]| {
        let targets: Vec<_> = indices.iter().copied().map(Target::Index).collect();
        let outcomes = block_on(client.0.look_up(&targets)).unwrap();
        let each = outcomes.into_iter().flatten().map(|found| found.stats);
        each.reduce(|mut sum, stats| {
            sum.add(&stats);
            sum
        })
    };
    let one = look_up(&[1]).unwrap();
    client.host().latency.set(Duration::from_secs(1));
    let all = look_up(&[1, 2, u64::MAX, 3]).unwrap();
    assert_eq!((all.keys, all.upload_bytes), (4, 4 * one.upload_bytes));
    assert_eq!((all.server_seconds, all.total_seconds), (4.0, 4.0));
}
