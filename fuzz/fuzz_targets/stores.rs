//! Pointers and tables of changes, and the commands that read them from a store. The target makes
//! every hash and checksum right, so that only the meaning can be wrong.
//!
//! An input's first byte chooses a database of keys or one of records, and whether the rest is a
//! pointer or a table. That becomes the newest in a copy of the database's store.

#![no_main]

use std::{
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
    time::Duration,
};

use cbpir_builder::{
    BuildOptions, Format, Input, InputFile, TextInput, Update, build, drop_database, rollback,
    update,
};
use cbpir_core::{
    DatabaseName, Hash, Layout,
    format::{Blob, CHECKSUM_BYTES, Contents, FenceCoding, Index, Manifest, Table},
};
use cbpir_fuzz::{RUNTIME, new_store, sealed, seed};
use cbpir_store::{GcOptions, Store, Verifier};
use libfuzzer_sys::fuzz_target;
use tempfile::TempDir;

const DATABASE: DatabaseName = DatabaseName::UNNAMED;
const SLOT_BYTES: usize = 4096;
const PAYLOAD_BYTES: usize = SLOT_BYTES - CHECKSUM_BYTES as usize;
/// Stands between the pieces of a table: its index, its two lists of keys, and each slot.
const GAP: &[u8] = b"\xfe|\xfe";

static SAMPLES: LazyLock<[Sample; 2]> =
    LazyLock::new(|| [true, false].map(|has_keys| RUNTIME.block_on(Sample::new(has_keys))));

fuzz_target!(init: seed("stores", valid_inputs()), |input: &[u8]| {
    run(input);
});

/// Gives nothing if the input is refused.
fn run(input: &[u8]) -> Option<()> {
    let (&choice, rest) = input.split_first()?;
    let sample = &SAMPLES[usize::from(choice & 1)];
    match choice & 2 {
        0 => RUNTIME.block_on(follow_pointer(sample, rest)),
        _ => RUNTIME.block_on(merge_changes(sample, rest)),
    }
}

/// The input is the pointer's number, and then its text.
async fn follow_pointer(sample: &Sample, input: &[u8]) -> Option<()> {
    let (&number, text) = input.split_first_chunk()?;
    let scratch = Scratch::with(&sample.files).await;
    scratch.put_pointer(u64::from_be_bytes(number), text);
    let store = &scratch.store;
    let was_read = store.history(DATABASE).await.unwrap().published().await;
    if let Ok(rolled_back) = rollback(store, DATABASE, None, None, |_| {}).await {
        let newest = store.history(DATABASE).await.unwrap().newest().await;
        assert_eq!(newest.unwrap(), Some(rolled_back.published));
    }
    if drop_database(store, DATABASE, |_| {}).await.is_ok() {
        let newest = store.history(DATABASE).await.unwrap().newest().await;
        assert_eq!(newest.unwrap(), None);
    }
    let options = GcOptions {
        keep: 2,
        grace: Duration::ZERO,
        served: Vec::new(),
        dry_run: false,
    };
    store.gc(&options, |_, _| {}).await.ok()?;
    was_read.ok().map(drop)
}

/// The input is the number of entries in the database and in the table, and then the table's pieces.
async fn merge_changes(sample: &Sample, input: &[u8]) -> Option<()> {
    let (&in_all, input) = input.split_first_chunk()?;
    let (&in_table, input) = input.split_first_chunk()?;
    let [index, key_list, deleted_keys, payloads @ ..] = &pieces_of(input)[..] else {
        return None;
    };
    let slots = payloads.len() as u64;
    let layout = Layout::new(slots, SLOT_BYTES as u64, 4).ok()?;
    let mut block = Vec::new();
    for (position, payload) in (0..).zip(payloads) {
        let mut payload = payload.to_vec();
        payload.resize(PAYLOAD_BYTES, 0);
        block.extend(sealed(position, &payload));
    }
    let list = |bytes: &[u8]| (!bytes.is_empty()).then(|| Blob::of(bytes));
    let table = Table {
        index: Some(Index {
            blob: Blob::of(index),
            coding: FenceCoding::Gaps,
        }),
        key_list: list(key_list),
        deleted_keys: list(deleted_keys),
        ..Table::new(layout, vec![Hash::of(&block)], u64::from_be_bytes(in_table))
    };
    let (old, mut contents) = (&sample.manifest, *sample.manifest.contents());
    let (Contents::Keyed { entries, .. } | Contents::Records { count: entries, .. }) =
        &mut contents;
    *entries = u64::from_be_bytes(in_all);
    let tables = vec![table, old.base().clone()];
    let manifest = Manifest::new(contents, old.options().clone(), tables).ok()?;

    let scratch = Scratch::with(&sample.files).await;
    for blob in [index, key_list, deleted_keys, &block[..]] {
        scratch.put(format!("blobs/{}", Hash::of(blob)), blob);
    }
    let snapshot = Hash::of(&manifest.encode());
    scratch.put(format!("manifests/{snapshot}"), &manifest.encode());
    scratch.put_pointer(3, snapshot.to_string().as_bytes());

    let was_sound = scratch.problems_of(snapshot).await.is_empty();
    let changes = Some(Input::Text(scratch.rows("1,changed!\n4,appended\n")));
    let small = Update {
        changes,
        ..Update::default()
    };
    let compaction = Update {
        compact: true,
        ..Update::default()
    };
    let options = BuildOptions::default();
    for step in [small, compaction] {
        let updated = update(&scratch.store, step, &options, |_| {}).await.ok()?;
        if updated.published {
            let problems = scratch.problems_of(updated.newest.snapshot).await;
            assert!(problems.is_empty(), "an update published {problems:?}");
        }
    }
    was_sound.then_some(())
}

fn pieces_of(mut input: &[u8]) -> Vec<&[u8]> {
    let mut pieces = Vec::new();
    while let Some(end) = input.windows(GAP.len()).position(|bytes| bytes == GAP) {
        pieces.push(&input[..end]);
        input = &input[end + GAP.len()..];
    }
    pieces.push(input);
    pieces
}

/// Each is a path in a store, and its bytes.
type Files = Vec<(PathBuf, Vec<u8>)>;

/// A store after a build and an update.
struct Sample {
    files: Files,
    manifest: Manifest,
}

impl Sample {
    async fn new(has_keys: bool) -> Self {
        let scratch = Scratch::with(&Files::new()).await;
        let (store, mut options) = (&scratch.store, BuildOptions::default());
        (options.list_keys, options.slot_size) = (has_keys, Some(SLOT_BYTES as u64));
        let base = match has_keys {
            true => Input::Text(scratch.rows("0,zero\n1,one\n2,two\n")),
            false => Input::Random {
                count: 3,
                record_size: 8,
                seed: 1,
            },
        };
        build(store, base, &options, |_| {}).await.unwrap();
        let changes = Update {
            changes: Some(Input::Text(scratch.rows("0,replaced\n3,appended\n"))),
            deletions: has_keys.then(|| scratch.rows("2,gone\n")),
            ..Update::default()
        };
        let updated = update(store, changes, &options, |_| {}).await.unwrap();
        let stored = store.snapshot(updated.newest.snapshot).await.unwrap();
        let root = store.folder().unwrap();
        let folders = ["blobs", "manifests", "published"].map(|name| root.join(name));
        let entries = folders.iter().flat_map(|it| fs::read_dir(it).unwrap());
        let paths = entries.map(|entry| entry.unwrap().path());
        let file = |path: PathBuf| {
            let name = path.strip_prefix(root).unwrap().to_owned();
            (name, fs::read(path).unwrap())
        };
        Self {
            files: paths.map(file).collect(),
            manifest: stored.manifest,
        }
    }

    fn blob(&self, hash: Hash) -> &[u8] {
        let mut files = self.files.iter();
        let found = files.find(|(path, _)| path.ends_with(hash.to_string()));
        &found.unwrap().1
    }

    /// Its own table of changes, as [`merge_changes`] takes one.
    fn changes(&self) -> Vec<u8> {
        let table = &self.manifest.tables()[0];
        let blobs = [
            table.index.map(|it| it.blob),
            table.key_list,
            table.deleted_keys,
        ];
        let [index, keys, deleted] = blobs.map(|it| it.map_or(&[][..], |it| self.blob(it.hash)));
        // The rest of the slot is zeros.
        let payload = &self.blob(table.blocks[0])[..100];
        let counts = [self.manifest.entries(), table.entries].map(u64::to_be_bytes);
        [counts.concat(), [index, keys, deleted, payload].join(GAP)].concat()
    }
}

/// A store in a temporary folder.
struct Scratch {
    store: Store,
    folder: TempDir,
}

impl Scratch {
    async fn with(files: &Files) -> Self {
        let (folder, store) = new_store().await;
        let scratch = Self { store, folder };
        for (name, bytes) in files {
            scratch.put(name, bytes);
        }
        scratch
    }

    fn put(&self, name: impl AsRef<Path>, bytes: &[u8]) {
        let path = self.store.folder().unwrap().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    fn put_pointer(&self, number: u64, text: &[u8]) {
        self.put(format!("published/{number:020}"), text);
    }

    /// A file of keys and values.
    fn rows(&self, text: &str) -> TextInput {
        let path = self
            .folder
            .path()
            .join(Hash::of(text.as_bytes()).to_string());
        fs::write(&path, text).unwrap();
        TextInput {
            file: InputFile::Path(path),
            format: Some(Format::Csv),
            key: Some("1".into()),
            value: Some("2".into()),
            header: Some(false),
            ..TextInput::default()
        }
    }

    async fn problems_of(&self, snapshot: Hash) -> Vec<String> {
        let verified = Verifier::new(&self.store).verify(snapshot, |_, _| {}).await;
        verified.unwrap().problems
    }
}

fn valid_inputs() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for (choice, sample) in (0..).zip(&*SAMPLES) {
        let snapshot = Hash::of(&sample.manifest.encode());
        let texts = [
            format!("{snapshot}\n"),
            format!("{snapshot}\n{{\"undo\":1}}\n"),
            "dropped\n".into(),
        ];
        let pointer = |text: String| [&[choice], &3u64.to_be_bytes()[..], text.as_bytes()].concat();
        inputs.extend(texts.map(pointer));
        inputs.push([vec![choice | 2], sample.changes()].concat());
    }
    assert!(inputs.iter().all(|input| run(input).is_some()));
    inputs
}
