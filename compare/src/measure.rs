//! Runs every scheme through a cluster in this process, on databases of growing size.

use std::{
    collections::BTreeMap,
    num::NonZeroUsize,
    path::Path,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use bytesize::{GIB, MIB};
use cbpir_builder::{BuildOptions, Input, Stage, Summary, build};
use cbpir_client::{Builder, Client, Mode, Params, Stats, Target};
use cbpir_core::{Layout, SchemeSpec, SecretRng, Simd, format::random_record};
use cbpir_serve::{Cluster, Options};
use cbpir_service::lock;
use cbpir_store::{Store, StoreSettings};
use rand::RngExt;
use serde::Serialize;
use tempfile::TempDir;

use crate::{Error, meter::Meter};

/// The paper's file of 4 KB. With its checksum, one fits each 4,096 bytes of a slot.
const RECORD_SIZE: u64 = 4000;
const SEED: u64 = 1;
const WORKERS: NonZeroUsize = NonZeroUsize::new(2).unwrap();
/// A scheme runs this often on each database, unless it has taken [`ENOUGH_SECONDS`] before.
const MOST_RUNS: u32 = 5;
const ENOUGH_SECONDS: f64 = 3.0;
/// How long the workers may take to load the largest database.
const LOADING: Duration = Duration::from_secs(1800);

/// The sizes of the databases to measure.
#[derive(Clone, Debug)]
pub struct Sizes(Vec<u64>);

impl Sizes {
    const LEAST: u64 = MIB;
    const MOST: u64 = 64 * GIB;

    /// `largest`, a quarter of that, and so on down to 1 MiB. The largest allowed is 64 GiB.
    pub fn up_to(largest: u64) -> Result<Self, Error> {
        if !(Self::LEAST..=Self::MOST).contains(&largest) {
            return Err(Error::Size {
                least: Self::LEAST,
                most: Self::MOST,
            });
        }
        let quarterings = (0..=(largest / Self::LEAST).ilog(4)).rev();
        Ok(Self(quarterings.map(|n| largest / 4u64.pow(n)).collect()))
    }
}

/// What the schemes cost on this machine.
#[derive(Clone, Debug, Serialize)]
pub struct Measurements {
    /// The instruction set of the kernels.
    pub(crate) kernel: &'static str,
    /// The cores that client, coordinator and workers shared.
    pub(crate) cores: usize,
    /// The workers of the cluster.
    pub(crate) workers: usize,
    /// CB-cPIR's field and code.
    pub(crate) params: Params,
    /// The size of the record that each retrieval asked for.
    pub(crate) record_size: u64,
    /// The databases, smallest first.
    pub databases: Vec<Database>,
}

/// What the schemes cost on one database.
#[derive(Clone, Debug, Serialize)]
pub struct Database {
    /// Its size.
    pub bytes: u64,
    /// The schemes that ran.
    pub schemes: Vec<SchemeCost>,
    /// For each scheme that this machine's limits did not admit, its name and the reason.
    pub skipped: Vec<(&'static str, String)>,
}

/// What one scheme cost on one database.
#[derive(Clone, Debug, Serialize)]
pub struct SchemeCost {
    /// The retrieval that waited least for the cluster.
    pub best: Stats,
    /// The retrievals that ran, each of which gave the right record.
    pub runs: u32,
    /// What the build prepared for the scheme, if anything.
    pub preparation: Option<PreparationCost>,
}

/// What a scheme costs once for each table.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct PreparationCost {
    /// The bytes that each client downloads.
    pub download_bytes: u64,
    /// The time to compute and store it all.
    pub seconds: f64,
}

impl SchemeCost {
    /// The bytes of query and answer, without what is downloaded once.
    pub(crate) fn traffic_bytes(&self) -> u64 {
        self.best.upload_bytes + self.best.download_bytes
    }
}

/// Measures each of `sizes`. One database at a time lies in `scratch`, and none is left there.
///
/// `progress` hears of the units done and the units in all.
pub async fn measure(
    sizes: &Sizes,
    scratch: &Path,
    progress: impl Fn(u64, u64) + Send + Sync + 'static,
) -> Result<Measurements, Error> {
    // Starting up and repeating take about as long as this many more bytes would.
    let weight = |bytes: &u64| bytes + 64 * MIB;
    let mut meter = Meter::new(sizes.0.iter().map(weight).sum(), progress);
    let mut databases = Vec::new();
    for bytes in &sizes.0 {
        meter.advance(weight(bytes));
        let folder = TempDir::new_in(scratch).map_err(Error::Scratch)?;
        databases.push(measure_database(*bytes, folder.path(), &meter).await?);
    }
    Ok(Measurements {
        kernel: Simd::current().name(),
        cores: thread::available_parallelism().map_or(1, NonZeroUsize::get),
        workers: WORKERS.get(),
        params: Params::default(),
        record_size: RECORD_SIZE,
        databases,
    })
}

async fn measure_database(bytes: u64, folder: &Path, meter: &Meter) -> Result<Database, Error> {
    let location = folder.join("store");
    let store = Store::create(&location.to_string_lossy(), &StoreSettings::default())
        .await
        .map_err(cbpir_builder::Error::from)?;
    let (summary, preparations) = fill(&store, bytes, meter.part(0, 45)).await?;
    let mut database = Database {
        bytes: summary.layout.bytes(),
        schemes: Vec::new(),
        skipped: Vec::new(),
    };

    let cluster = Cluster::start(store, Options::new(WORKERS)).await?;
    let client = Client::builder(cluster.url())
        .cache_dir(folder.join("cache"))
        .patience(LOADING);
    // xpir goes last: after its first scan the workers derive transforms in the background, which
    // would slow the other schemes down.
    let mut modes = Mode::each_scheme(Params::default());
    modes.sort_by_key(|mode| matches!(mode, Mode::Xpir));
    let step = 55 / modes.len() as u64;
    for (mode, start) in modes.into_iter().zip((45..).step_by(step as usize)) {
        let (name, meter) = (mode.name(), meter.part(start, start + step));
        let client = client.clone().mode(mode).progress(move |step| {
            if step.stage == cbpir_client::Stage::Answer {
                meter.show(step.done, step.total);
            }
        });
        match measure_scheme(client, summary.entries, SEED).await {
            Err(Error::Retrieve(cbpir_client::Error::Plan(reason))) => {
                database.skipped.push((name, reason.to_string()));
            }
            outcome => {
                let (best, runs) = outcome?;
                let preparation = preparations.get(name).copied();
                database.schemes.push(SchemeCost {
                    best,
                    runs,
                    preparation,
                });
            }
        }
    }
    Ok(database)
}

/// Builds `bytes` of records with every preparation, and says what each cost, by its scheme's name.
async fn fill(
    store: &Store,
    bytes: u64,
    meter: Meter,
) -> Result<(Summary, BTreeMap<&'static str, PreparationCost>), Error> {
    let input = Input::Random {
        count: bytes / Layout::SLOT_ALIGN,
        record_size: RECORD_SIZE,
        seed: SEED,
    };
    let schemes = SchemeSpec::private().into_iter();
    let prepared = schemes.filter_map(|spec| spec.scheme().preparer()).count() as u64;
    let starts = Arc::new(Mutex::new(Vec::new()));
    let seen = starts.clone();
    let progress = move |step: cbpir_builder::Progress| {
        let mut seen = lock(&seen);
        if let Stage::Prepare(scheme) = step.stage
            && seen.iter().all(|&(other, _)| other != scheme)
        {
            seen.push((scheme, Instant::now()));
        }
        // Writing the blocks and each preparation get an equal part of the bar.
        let (stage, width) = (seen.len() as u64, 100 / (1 + prepared));
        let part = meter.part(stage * width, (stage + 1) * width);
        part.show(step.done, step.total.unwrap_or(bytes));
    };
    let options = BuildOptions::default().fully_prepared();
    let summary = build(store, input, &options, progress).await?;
    let (mut costs, mut end) = (BTreeMap::new(), Instant::now());
    for &(scheme, start) in lock(&starts).iter().rev() {
        let download_bytes = summary
            .table
            .preparation(scheme)
            .map_or(0, |prepared| prepared.download.bytes);
        let seconds = (end - start).as_secs_f64();
        costs.insert(
            scheme,
            PreparationCost {
                download_bytes,
                seconds,
            },
        );
        end = start;
    }
    Ok((summary, costs))
}

/// Retrieves random ones of `records`, and checks them against those that `seed` gives. Returns the
/// best run and the number of runs.
async fn measure_scheme(client: Builder, records: u64, seed: u64) -> Result<(Stats, u32), Error> {
    let client = client.connect().await?;
    let run = async || {
        let index = SecretRng::from_os().random_range(0..records);
        let retrieval = client.retrieve(Target::Index(index)).await?;
        let scheme = retrieval.stats.scheme;
        match retrieval.value == Some(random_record(seed, index, RECORD_SIZE)) {
            true => Ok(retrieval.stats),
            false => Err(Error::WrongValue { scheme, index }),
        }
    };
    let (mut best, mut runs) = (run().await?, 1);
    let mut spent = best.total_seconds - best.setup_seconds;
    while runs < MOST_RUNS && spent < ENOUGH_SECONDS {
        let stats = run().await?;
        (runs, spent) = (runs + 1, spent + stats.total_seconds);
        if stats.server_seconds < best.server_seconds {
            best = stats;
        }
    }
    Ok((best, runs))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_grow_fourfold_up_to_the_largest() {
        assert_eq!(Sizes::up_to(MIB).unwrap().0, [MIB]);
        assert_eq!(
            Sizes::up_to(48 * MIB).unwrap().0,
            [3 * MIB, 12 * MIB, 48 * MIB]
        );
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_record_that_differs_from_the_expected_one_is_an_error() {
        let folder = TempDir::new().unwrap();
        let location = folder.path().to_str().unwrap();
        let settings = StoreSettings::default();
        let store = Store::create(location, &settings).await.unwrap();
        let input = Input::Random {
            count: 1,
            record_size: RECORD_SIZE,
            seed: SEED,
        };
        let options = BuildOptions::default();
        build(&store, input, &options, |_| {}).await.unwrap();
        let cluster = Cluster::start(store, Options::new(WORKERS)).await.unwrap();
        let client = Client::builder(cluster.url()).cache_dir(folder.path().join("cache"));
        let error = measure_scheme(client.mode(Mode::Xpir), 1, SEED + 1)
            .await
            .unwrap_err();
        assert_eq!(
            error.to_string(),
            "xpir returned a wrong value for record 0"
        );
    }
}
