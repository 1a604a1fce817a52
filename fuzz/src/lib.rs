//! What the fuzz targets share. `CONTRIBUTING.md` says how to run them.

use std::{fs, path::Path, sync::LazyLock};

use cbpir_core::{
    Hash, Layout, SchemeSpec, Shape,
    format::{
        Blob, BuiltWith, Contents, FenceCoding, Index, KeyRule, Manifest, Preparation,
        SlotChecksum, Table,
    },
    plan::{Capacity, Planner, ShapeChoice},
};
use cbpir_store::{Store, StoreSettings};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

/// Where the targets that use a store run.
pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());

/// An empty store inside a temporary folder.
pub async fn new_store() -> (TempDir, Store) {
    let folder = TempDir::new().unwrap();
    let location = folder.path().join("store");
    let store = Store::create(location.to_str().unwrap(), &StoreSettings::default()).await;
    (folder, store.unwrap())
}

/// Writes valid `inputs` to the corpus of `target`, which libFuzzer reads next. They are made by
/// today's encoders, so they cannot fall behind the formats.
pub fn seed(target: &str, inputs: impl IntoIterator<Item = Vec<u8>>) {
    let corpora = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    let corpus = corpora.join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (number, input) in inputs.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), input).unwrap();
    }
}

/// The slot at `position` that holds `payload`, with its checksum.
pub fn sealed(position: u64, payload: &[u8]) -> Vec<u8> {
    let mut checksum = SlotChecksum::new(position);
    checksum.update(payload);
    [payload, &checksum.finish()].concat()
}

/// A cluster with limits like those of a real one.
pub fn capacity() -> Capacity {
    Capacity {
        body_bytes: 8 << 20,
        coordinator_bytes: 1 << 30,
        worker_bytes: 1 << 30,
        work_seconds: 60.0,
        ..Capacity::unlimited(2, 2)
    }
}

/// A table of two blocks, whose blobs do not exist. It is prepared for each scheme that needs that.
pub fn table() -> Table {
    let layout = Layout::new(8, 4096, 4).unwrap();
    let preparation = |spec: SchemeSpec| {
        spec.scheme().preparer().map(|_| Preparation {
            scheme: spec.name().into(),
            shape: Shape::covering(&layout, 1, &[]),
            seed: [1; 32],
            download: Blob::of(b"download"),
            blocks: vec![Blob::of(b"prepared"); 2],
        })
    };
    let schemes = SchemeSpec::private_and_batch().into_iter();
    Table {
        preparations: schemes.filter_map(preparation).collect(),
        ..Table::new(layout, vec![Hash::of(b"block"); 2], 32)
    }
}

/// Numbered records and keyed entries, each behind a table of changes.
pub fn manifests() -> [Manifest; 2] {
    let indexed = Table {
        index: Some(Index {
            blob: Blob::of(&[0; 16]),
            coding: FenceCoding::Gaps,
        }),
        key_list: Some(Blob::of(b"keys")),
        ..table()
    };
    let records = Contents::Records {
        count: 33,
        record_size: 1000,
    };
    let keyed = Contents::Keyed {
        entries: 32,
        key_rule: KeyRule::text(true),
    };
    [(records, table()), (keyed, indexed.clone())].map(|(contents, base)| {
        Manifest::new(contents, BuiltWith::default(), vec![indexed.clone(), base]).unwrap()
    })
}

/// Chooses a way to retrieve from `table`, as a client does with what a server has told it.
pub fn plan_for(table: &Table, capacity: &Capacity) {
    let planner = Planner::for_table(table, capacity.clone(), |_| false);
    if let Ok(chosen) = planner.private(&ShapeChoice::Best) {
        let strategy = chosen.strategy;
        if let Some(plan) = strategy.plan() {
            plan.check(capacity).expect("a chosen plan is admitted");
            plan.fits_one_request(capacity);
        }
    }
}
