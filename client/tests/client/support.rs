//! A store and a cluster that serves it.

use std::fs;

use cbpir_builder::{BuildOptions, Input, build};
use cbpir_client::{Builder, Client, Mode};
use cbpir_serve::{Cluster, Options};
use cbpir_store::{Store, StoreSettings};
use tempfile::TempDir;

pub(crate) struct Served {
    pub(crate) url: String,
    pub(crate) store: Store,
    _cluster: Cluster,
    pub(crate) folder: TempDir,
}

impl Served {
    pub(crate) async fn entries(entries: &[(&str, impl AsRef<[u8]>)]) -> Self {
        let folder = TempDir::new().unwrap();
        let input = files(&folder, entries);
        Self::start(folder, input, &BuildOptions::default(), workers(2)).await
    }

    pub(crate) async fn start(
        folder: TempDir,
        input: Input,
        how: &BuildOptions,
        options: Options,
    ) -> Self {
        let location = folder.path().join("store");
        let store = Store::create(location.to_str().unwrap(), &StoreSettings::default())
            .await
            .unwrap();
        build(&store, input, how, |_| {}).await.unwrap();
        let cluster = Cluster::start(store.clone(), options).await.unwrap();
        Self {
            url: cluster.url().into(),
            store,
            _cluster: cluster,
            folder,
        }
    }

    /// A client of `url` that keeps its cache in this cluster's folder.
    pub(crate) fn client(&self, url: &str) -> Builder {
        Client::builder(url).cache_dir(self.folder.path().join("cache"))
    }
}

/// A cluster that does not offer its tables for download, which would win on ones this small.
pub(crate) fn workers(count: usize) -> Options {
    let mut options = Options::new(count.try_into().unwrap());
    options
        .coordinator
        .schemes
        .retain(|name| name != Mode::Download.name());
    options
}

pub(crate) fn files(folder: &TempDir, entries: &[(&str, impl AsRef<[u8]>)]) -> Input {
    let root = folder.path().join("files");
    fs::create_dir_all(&root).unwrap();
    entries
        .iter()
        .for_each(|(key, value)| fs::write(root.join(key), value).unwrap());
    Input::Folder(root.into())
}
