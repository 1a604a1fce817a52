//! What a build with a key leaves within the operator's reach.

use std::{
    io::Write,
    sync::{Arc, Mutex},
};

use cbpir_core::keys::{KeyKind, SealKey};
use cbpir_store::Draft;

use super::*;
use crate::job::{JobGuard, Purpose};

fn signing(bench: &Bench) -> BuildOptions {
    options(|options| {
        options.signing = Some(Signing {
            key: Arc::new(KeyKind::Sign.generate().parse().unwrap()),
            record: bench.path("record"),
            lifetime: None,
            parent: None,
        });
    })
}

fn sealing() -> BuildOptions {
    let key: SealKey = KeyKind::Seal.generate().parse().unwrap();
    options(|options| options.sealer = Some(Arc::new(key.sealer(options.database))))
}

#[tokio::test]
async fn no_file_in_the_store_has_a_say_in_a_hash_that_is_signed() {
    let bench = Bench::new().await;
    let draft = Draft::begin(&bench.store, || {}).await.unwrap();
    let store_changed = async |options: &BuildOptions, forged: &str| {
        let job = JobGuard::start(&draft, options, Purpose::Build, Box::new(|_| {})).unwrap();
        let mut staged = job.0.stage().unwrap();
        staged.file.write_all(b"index").unwrap();
        fs::write(&bench.files("staging")[0], forged).unwrap();
        draft.put_blob(staged).await.map(|blob| blob.hash)
    };
    let (plain, signing) = (BuildOptions::default(), signing(&bench));
    assert_eq!(
        store_changed(&plain, "false").await.unwrap(),
        Hash::of(b"false")
    );
    assert_says(
        store_changed(&signing, "longer").await.unwrap_err(),
        &["has changed"],
    );
    assert_eq!(
        store_changed(&signing, "false").await.unwrap(),
        Hash::of(b"index")
    );
    assert_eq!(
        fs::read(bench.path(&format!("store/blobs/{}", Hash::of(b"index")))).unwrap(),
        b"index"
    );
}

#[tokio::test]
async fn with_a_key_nothing_is_sorted_in_the_store() {
    let bench = Bench::new().await;
    let draft = Draft::begin(&bench.store, || {}).await.unwrap();
    let needs_the_store = |options| {
        let job = JobGuard::start(&draft, &options, Purpose::Build, Box::new(|_| {})).unwrap();
        fs::remove_dir_all(bench.path("store/staging")).unwrap();
        job.0.temp_file().is_err()
    };
    let each = [BuildOptions::default(), signing(&bench), sealing()];
    assert_eq!(each.map(needs_the_store), [true, false, false]);
}

#[tokio::test]
async fn sealing_reports_its_progress() {
    let (bench, seen) = (Bench::new().await, Arc::new(Mutex::new(Vec::new())));
    let rows: String = (0..1000).map(|key| format!("{key},v\n")).collect();
    let (input, noted) = (table(&bench, format!("id,v\n{rows}"), |_| {}), seen.clone());
    let note = move |progress: Progress| {
        if let (Stage::Seal, Some(total)) = (progress.stage, progress.total) {
            noted.lock().unwrap().push(100 * progress.done / total);
        }
    };
    build(&bench.store, input, &sealing(), note).await.unwrap();
    let mut percents = seen.lock().unwrap().clone();
    percents.sort_unstable();
    assert!(
        matches!(percents[..], [0, 1..50, .., 50..100]),
        "{percents:?}"
    );
}
