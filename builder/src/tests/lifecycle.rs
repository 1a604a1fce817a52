//! Opening, publishing, verifying and collecting.

use std::{
    sync::{Mutex, mpsc},
    time::Duration,
};

use cbpir_core::format::{FormatError, Table, random_record};
use cbpir_store::{Collected, Draft, Error as StoreError, GcOptions};
use futures_util::future::join_all;
use tokio::{sync::oneshot, task::JoinHandle};

use super::*;

/// Keeps the newest two snapshots that verify, and no others.
async fn gc(bench: &Bench, dry_run: bool) -> Result<Collected, StoreError> {
    let options = GcOptions {
        keep: 2,
        grace: Duration::ZERO,
        served: Vec::new(),
        dry_run,
    };
    bench.store.gc(&options, |_, _| {}).await
}

async fn publish(bench: &Bench, seed: u64) -> Summary {
    let (input, options) = random(seed);
    bench.build(input, &options).await.unwrap()
}

/// Starts a build that stops at its last block, with the first ones stored, until it is released.
async fn paused_build(bench: &Bench, seed: u64) -> (JoinHandle<Result<Summary>>, mpsc::Sender<()>) {
    let ((reached, paused), (release, released)) = (oneshot::channel(), mpsc::channel());
    let gate = Mutex::new(Some((reached, released)));
    let pause = move |progress: Progress| {
        if Some(progress.done) == progress.total
            && let Some((reached, released)) = gate.lock().unwrap().take()
        {
            reached.send(()).unwrap();
            let _ = released.recv();
        }
    };
    let (store, (input, mut options)) = (bench.store.clone(), random(seed));
    options.block_slots = Some(1);
    let building = tokio::spawn(async move { build(&store, input, &options, pause).await });
    paused.await.unwrap();
    (building, release)
}

#[tokio::test]
async fn a_store_keeps_its_id_and_a_missing_or_newer_one_is_refused() {
    let bench = Bench::new().await;
    let (settings, location) = (StoreSettings::default(), |name| {
        bench.path(name).display().to_string()
    });
    assert_eq!(
        Store::create(&location("store"), &settings)
            .await
            .unwrap()
            .id(),
        bench.store.id()
    );
    for name in ["", "absent"] {
        assert!(matches!(
            Store::open(&location(name), &settings).await,
            Err(StoreError::NoStore(_))
        ));
    }
    assert_says(
        Store::open("gs://bucket", &settings).await.unwrap_err(),
        &["s3://bucket/prefix"],
    );
    bench.write("store/store.json", r#"{"format": 3}"#);
    let newer = Store::create(&location("store"), &settings).await;
    assert!(matches!(
        newer,
        Err(StoreError::Format(FormatError::Newer(3)))
    ));
}

#[tokio::test]
async fn only_changed_input_is_published_and_old_input_can_return() {
    let bench = Bench::new().await;
    let mut outcomes = Vec::new();
    for seed in [1, 1, 2, 1] {
        let summary = publish(&bench, seed).await;
        outcomes.push((summary.number, summary.published));
    }
    assert_eq!(outcomes, [(1, true), (1, false), (2, true), (3, true)]);
    let published = published(&bench.store).await;
    assert_eq!(published[0].snapshot, published[2].snapshot);
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_builds_each_publish_a_whole_snapshot() {
    let bench = Bench::new().await;
    let race = |seed| {
        let (location, (input, options)) = (bench.path("new").display().to_string(), random(seed));
        tokio::spawn(async move {
            let store = Store::create(&location, &StoreSettings::default())
                .await
                .unwrap();
            (build(&store, input, &options, |_| {}).await.unwrap(), store)
        })
    };
    let results: Vec<_> = join_all([1, 1, 2, 3, 4, 5].map(race))
        .await
        .into_iter()
        .map(|result| result.unwrap())
        .collect();
    for (summary, store) in &results {
        assert_eq!(store.id(), results[0].1.id());
        let published = published(store).await;
        assert_eq!(
            published[summary.number as usize - 1].snapshot,
            summary.snapshot
        );
        assert_eq!(
            Verifier::new(store)
                .verify(summary.snapshot, |_, _| {})
                .await
                .unwrap()
                .problems,
            [""; 0]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_build_spares_the_blocks_of_one_that_runs_or_has_published() {
    for other_has_ended in [false, true] {
        let bench = Bench::new().await;
        let (dropped, _release) = paused_build(&bench, 1).await;
        let (mut other, release) = paused_build(&bench, 1).await;
        let mut end_other = Some(async {
            drop(release);
            (&mut other).await.unwrap().unwrap();
        });
        if other_has_ended {
            end_other.take().unwrap().await;
        }
        dropped.abort();
        assert!(dropped.await.unwrap_err().is_cancelled());
        if let Some(end_other) = end_other {
            end_other.await;
        }
        let snapshot = published(&bench.store).await[0].snapshot;
        assert_eq!(bench.problems(snapshot).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_dropped_build_leaves_no_temporary_file_and_publishes_nothing() {
    let bench = Bench::new().await;
    let (building, _release) = paused_build(&bench, 1).await;
    assert_ne!(bench.files("staging").len(), 0);
    building.abort();
    assert!(building.await.unwrap_err().is_cancelled());
    assert_eq!(
        fs::read_dir(bench.path("store/staging")).unwrap().count(),
        0
    );
    assert_eq!(published(&bench.store).await, []);
}

#[tokio::test]
async fn a_damaged_block_is_reported_never_loaded_and_mended_by_a_build() {
    let bench = Bench::new().await;
    let snapshot = publish(&bench, 1).await.snapshot;
    let blocks = bench.manifest().await.base().blocks.clone();
    let file = |block: usize| bench.path(&format!("store/blobs/{}", blocks[block]));
    let mut bytes = fs::read(file(0)).unwrap();
    bytes[5000] ^= 1;
    fs::write(file(0), &bytes).unwrap();
    fs::write(file(1), &bytes[1..]).unwrap();
    fs::remove_file(file(3)).unwrap();
    let problems = bench.problems(snapshot).await;
    assert_eq!(problems.len(), 3);
    for (problem, (block, fault)) in
        problems
            .iter()
            .zip([(0, "damaged"), (1, "damaged"), (3, "missing")])
    {
        assert_says(problem, &[&blocks[block].to_string(), fault]);
        assert_says(
            bench
                .store
                .load_block(blocks[block], 8192)
                .await
                .unwrap_err(),
            &[fault],
        );
    }
    assert!(!publish(&bench, 1).await.published);
    bench.write(&format!("store/manifests/{snapshot}"), "nonsense");
    assert!(matches!(
        bench.store.snapshot(snapshot).await,
        Err(StoreError::Corrupt(_))
    ));
}

#[tokio::test]
async fn verify_finds_blocks_that_are_whole_but_out_of_place() {
    let bench = Bench::new().await;
    publish(&bench, 1).await;
    let manifest = bench.manifest().await;
    let blocks = [0, 2, 1, 3]
        .map(|block| manifest.base().blocks[block])
        .to_vec();
    let swapped = Table::new(*manifest.layout(), blocks, manifest.entries());
    let swapped = Manifest::new(*manifest.contents(), Default::default(), vec![swapped]).unwrap();
    let draft = Draft::begin(&bench.store, || {}).await.unwrap();
    let snapshot = draft.put_manifest(&swapped).await.unwrap();
    assert_says(
        bench.problems(snapshot).await.concat(),
        &["slot 2", "checksum"],
    );
}

#[tokio::test]
async fn gc_keeps_the_newest_two_and_removes_the_rest_and_what_killed_builds_left() {
    let bench = Bench::new().await;
    for seed in [1, 2, 3, 1] {
        publish(&bench, seed).await;
    }
    bench.write(
        &format!("store/staging/{}/.tmpA1b2C3", bench.store.id()),
        "left",
    );
    bench.write("store/published/00000000000000000005#1", "left");
    let foreign = [
        bench.write("store/blobs/notes.txt", ""),
        bench.write("store/staging/mine", ""),
    ];
    let before = bench.files("");
    let planned = gc(&bench, true).await.unwrap();
    assert_eq!(bench.files(""), before);
    let collected = gc(&bench, false).await.unwrap();
    assert_eq!(
        (collected.removed.len(), collected.freed_bytes),
        (2, planned.freed_bytes)
    );
    let kept: Vec<_> = collected.kept.iter().map(|kept| kept.published).collect();
    assert_eq!(published(&bench.store).await, kept);
    assert_eq!(
        ["blobs", "manifests", "published", "staging"].map(|folder| bench.files(folder).len()),
        [9, 2, 2, 1]
    );
    assert!(foreign.iter().all(|file| file.exists()));
    for kept in kept {
        assert_eq!(bench.problems(kept.snapshot).await, [""; 0]);
    }
}

#[tokio::test]
async fn gc_removes_nothing_while_a_build_runs() {
    let bench = Bench::new().await;
    let (building, release) = paused_build(&bench, 9).await;
    assert_ne!(bench.files("blobs").len(), 0);
    assert!(matches!(gc(&bench, false).await, Err(StoreError::Busy(_))));
    drop(release);
    building.await.unwrap().unwrap();
    assert_eq!(gc(&bench, false).await.unwrap().freed_bytes, 0);
    assert_eq!(bench.record(0).await, random_record(9, 0, 1000));
}

#[tokio::test]
async fn a_build_is_checked_again_against_one_that_overtook_it() {
    for (count, is_published) in [(60, true), (61, false)] {
        let bench = Bench::new().await;
        let (slow, release) = paused_build(&bench, 1).await;
        let quick = Input::Random {
            count,
            record_size: 1000,
            seed: 2,
        };
        let options = BuildOptions::default();
        build(&bench.store, quick, &options, |_| {}).await.unwrap();
        drop(release);
        let outcome = slow.await.unwrap();
        if is_published {
            assert_eq!(outcome.unwrap().number, 2);
        } else {
            assert_says(outcome.unwrap_err(), &["30", "61", "--replace"]);
            assert_eq!(published(&bench.store).await.len(), 1);
            assert_eq!(bench.files("blobs").len(), 1);
        }
    }
}

#[tokio::test]
async fn too_few_entries_are_refused_before_a_block_is_written() {
    let bench = Bench::new().await;
    let options = BuildOptions::default();
    let rows = |text| table(&bench, text, |_| {});
    bench
        .build(rows("id,v\na,1\nb,2\nc,3\n"), &options)
        .await
        .unwrap();
    let never_packs = |progress: Progress| assert_ne!(progress.stage, Stage::Pack);
    let outcome = build(&bench.store, rows("id,v\na,1\n"), &options, never_packs).await;
    assert!(matches!(outcome, Err(Error::Unlike(_))));
}

#[tokio::test]
async fn nothing_is_published_into_a_store_that_is_gone() {
    let bench = Bench::new().await;
    fs::remove_file(bench.path("store/store.json")).unwrap();
    let (input, options) = random(1);
    let error = bench.build(input, &options).await.unwrap_err();
    assert_says(error, &["removed", "build again"]);
    assert_eq!(published(&bench.store).await, []);
}
