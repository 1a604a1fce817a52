//! Builds small stores in temporary folders, and reads them back as a client would.

mod folders;
mod keys;
mod lifecycle;
mod packing;
mod readers;
mod saved_forms;
mod tables;

use std::{fs, path::PathBuf};

use cbpir_core::{
    Hash,
    format::{Fences, Location, Manifest, resolve},
};
use cbpir_store::{Published, Store, StoreSettings, Verifier};
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::{error::Result, *};

/// The snapshots of the unnamed database, oldest first.
async fn published(store: &Store) -> Vec<Published> {
    let history = store.history(Default::default()).await.unwrap();
    history.published().await.unwrap()
}

struct Bench {
    dir: TempDir,
    store: Store,
}

impl Bench {
    async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let location = dir.path().join("store");
        let store = Store::create(location.to_str().unwrap(), &StoreSettings::default()).await;
        Self {
            dir,
            store: store.unwrap(),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// The files under a folder of the store.
    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let all = WalkDir::new(self.path("store").join(folder))
            .sort_by_file_name()
            .into_iter()
            .flatten();
        all.filter(|entry| entry.file_type().is_file())
            .map(|entry| entry.into_path())
            .collect()
    }

    /// Builds on a task of its own, as an application would, and checks what a failure leaves.
    /// It replaces whatever the store has.
    async fn build(&self, input: Input, options: &BuildOptions) -> Result<Summary> {
        let before = published(&self.store).await;
        let (store, options) = (
            self.store.clone(),
            BuildOptions {
                replace: true,
                ..options.clone()
            },
        );
        let outcome = tokio::spawn(async move { build(&store, input, &options, |_| {}).await });
        let outcome = outcome.await.unwrap();
        match &outcome {
            Ok(summary) => assert_eq!(self.problems(summary.snapshot).await, [""; 0]),
            Err(_) => assert_eq!(published(&self.store).await, before),
        }
        assert_eq!(self.files("staging").len(), 0);
        outcome
    }

    async fn problems(&self, snapshot: Hash) -> Vec<String> {
        Verifier::new(&self.store)
            .verify(snapshot, |_, _| {})
            .await
            .unwrap()
            .problems
    }

    async fn manifest(&self) -> Manifest {
        let newest = published(&self.store).await.pop().unwrap();
        self.store.snapshot(newest.snapshot).await.unwrap().manifest
    }

    async fn extract(&self, manifest: &Manifest, locations: Vec<Location>) -> Option<Vec<u8>> {
        let (layout, location) = (manifest.layout(), &locations[0]);
        let block = (location.slot() / layout.block_slots()) as u32;
        let loaded = self.store.load_block(
            manifest.base().blocks[block as usize],
            layout.block_bytes(block),
        );
        let (loaded, within) = (
            loaded.await.unwrap(),
            location.slot() % layout.block_slots(),
        );
        let slot = loaded
            .chunks(layout.slot_size() as usize)
            .nth(within as usize);
        resolve(&locations, &[slot.unwrap()]).unwrap()
    }

    async fn record(&self, index: u64) -> Vec<u8> {
        let manifest = self.manifest().await;
        self.extract(&manifest, manifest.locate_record(&[], index).unwrap())
            .await
            .unwrap()
    }

    async fn get(&self, key: &str) -> Option<Vec<u8>> {
        let manifest = self.manifest().await;
        let index = manifest.base().index.expect("the snapshot has keys");
        let bytes = self
            .store
            .read_blob(index.blob.hash, 0..index.blob.bytes)
            .await;
        let fences = Fences::decode(&bytes.unwrap(), index.coding, manifest.layout().slots());
        self.extract(
            &manifest,
            manifest.locate_key(&[fences.unwrap()], key).unwrap(),
        )
        .await
    }
}

fn options(change: impl FnOnce(&mut BuildOptions)) -> BuildOptions {
    let mut options = BuildOptions::default();
    change(&mut options);
    options
}

/// Four blocks of two slots.
fn random(seed: u64) -> (Input, BuildOptions) {
    let input = Input::Random {
        count: 30,
        record_size: 1000,
        seed,
    };
    (input, options(|options| options.block_slots = Some(2)))
}

#[track_caller]
fn assert_says(text: impl ToString, parts: &[&str]) {
    let text = text.to_string();
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "{parts:?} are not all in: {text}"
    );
}

/// Reads `bytes` as a table called `t`, with the key `id` unless `change` says otherwise.
fn table(bench: &Bench, bytes: impl AsRef<[u8]>, change: impl FnOnce(&mut TextInput)) -> Input {
    let mut table = TextInput {
        file: InputFile::Path(bench.write("t", bytes)),
        key: Some("id".into()),
        ..TextInput::default()
    };
    change(&mut table);
    Input::Text(table)
}
