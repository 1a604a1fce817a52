//! `cbpir demo`

use std::{fs, num::NonZeroUsize, path::PathBuf, time::Instant};

use anyhow::{Context as _, ensure};
use cbpir_builder::{BuildOptions, Input, Summary, build, preparers};
use cbpir_client::{Builder, Client, Error, Mode, Params, Retrieval, Stats, Target};
use cbpir_core::{SecretRng, Simd, format::random_record};
use cbpir_serve::{Cluster, Options};
use cbpir_store::{Store, StoreSettings};
use rand::{RngExt, seq::IndexedRandom};

use crate::{
    args,
    context::Context,
    output::{self, row, size, time},
    progress::Bar,
    values,
};

const WORKERS: NonZeroUsize = NonZeroUsize::new(3).unwrap();
const RECORD_SIZE: u64 = 1024;
const SEED: u64 = 1;
const FOOTNOTE: [&str; 3] = [
    "",
    "\"once\" is a download that later queries reuse. cbcpir's operator can read which entry",
    "was asked for: `cbpir audit` shows how. `cbpir get` uses the private schemes by default.",
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Serve the files of this folder in place of generated records
    folder: Option<PathBuf>,

    /// The size of the generated database
    #[arg(long, value_parser = args::size, default_value = "256MiB", conflicts_with = "folder")]
    size: u64,
}

pub(super) async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (scratch, bar) = (context.scratch()?, Bar::default());
    let location = scratch.join("store");
    let store = Store::create(&location.to_string_lossy(), &StoreSettings::default()).await?;
    let (summary, took) = args.build(&store, BuildOptions::default(), &bar).await?;
    let (entries, layout) = (summary.entries, summary.layout);
    let (bytes, blocks) = (size(layout.bytes()), layout.blocks());
    output::line(format_args!(
        "Built {entries} entries into {bytes} in {blocks} blocks in {took}."
    ))?;
    for (scheme, preparer) in preparers() {
        let options = BuildOptions::default().fully_prepared();
        if options.prepare.contains_key(preparer.noun()) && preparer.shape(&layout).is_ok() {
            let (_, took) = args.build(&store, options, &bar).await?;
            output::line(format_args!(
                "Computed {scheme}'s {} in {took}.",
                preparer.noun()
            ))?;
        }
    }

    let started = Instant::now();
    let cluster = Cluster::start(store, Options::new(WORKERS)).await?;
    let builder = Client::builder(cluster.url()).cache_dir(scratch.join("cache"));
    let (target, original) = args.pick(&builder, entries).await?;
    let (url, kernel) = (cluster.url(), Simd::current());
    let took = time(started.elapsed().as_secs_f64());
    output::line(format_args!(
        "Started a coordinator at {url} and {WORKERS} workers in {took}, with {kernel} kernels."
    ))?;
    let (name, bytes) = (values::name(&target), size(original.len() as u64));
    output::line(format_args!(
        "Retrieving entry {name} ({bytes}) with each scheme."
    ))?;

    let mut rows = vec![row![
        "scheme", "private", "up", "down", "once", "database", "setup", "query", "cluster",
        "decode", "value"
    ]];
    for mode in Mode::each_scheme(Params::default()) {
        let name = mode.name();
        let builder = builder.clone().mode(mode).progress(bar.for_client(false));
        let outcome = builder.connect().await?.retrieve(target.clone()).await;
        bar.clear();
        rows.push(match outcome {
            Err(Error::Plan(reason)) => row![name, format!("skipped: {reason}")],
            outcome => {
                let Retrieval { value, stats, .. } = outcome?;
                ensure!(
                    value.as_ref() == Some(&original),
                    "{name} returned a wrong value"
                );
                result_row(&stats)
            }
        });
    }
    output::line("")?;
    output::table(&rows)?;
    FOOTNOTE.iter().try_for_each(output::line)
}

impl Args {
    /// Returns the time taken too.
    async fn build(
        &self,
        store: &Store,
        options: BuildOptions,
        bar: &Bar,
    ) -> anyhow::Result<(Summary, String)> {
        let input = match &self.folder {
            Some(folder) => Input::Folder(folder.into()),
            None => Input::Random {
                count: self.size.div_ceil(RECORD_SIZE),
                record_size: RECORD_SIZE,
                seed: SEED,
            },
        };
        let options = BuildOptions {
            list_keys: self.folder.is_some(),
            ..options
        };
        let (started, progress) = (Instant::now(), bar.for_build());
        let summary = build(store, input, &options, progress).await;
        bar.clear();
        Ok((summary?, time(started.elapsed().as_secs_f64())))
    }

    /// A random entry, and its value as read without the cluster.
    async fn pick(&self, builder: &Builder, entries: u64) -> anyhow::Result<(Target, Vec<u8>)> {
        let client = builder.clone().connect().await?;
        let Some(folder) = &self.folder else {
            let index = SecretRng::from_os().random_range(0..entries);
            return Ok((
                Target::Index(index),
                random_record(SEED, index, RECORD_SIZE),
            ));
        };
        let keys = client.keys().await?.unwrap_or_default();
        let key = keys
            .choose(&mut SecretRng::from_os())
            .context("the folder has no files")?;
        let original =
            fs::read(folder.join(key)).with_context(|| format!("cannot read {key:?}"))?;
        Ok((Target::Key(key.clone()), original))
    }
}

fn result_row(stats: &Stats) -> Vec<String> {
    row![
        stats.scheme,
        output::privacy(stats.private),
        size(stats.upload_bytes),
        size(stats.download_bytes),
        size(stats.setup_bytes),
        size(stats.database_bytes),
        time(stats.setup_seconds),
        time(stats.query_seconds),
        time(stats.server_seconds),
        time(stats.decode_seconds),
        "identical",
    ]
}
