//! Which store a command works on.

use cbpir_store::Store;

use crate::{exit::usage, settings::Settings};

#[derive(clap::Args)]
pub(crate) struct StoreArgs {
    /// The store: a folder, or s3://BUCKET/PREFIX [env: CBPIR_STORE]
    #[arg(long, value_hint = clap::ValueHint::DirPath)]
    store: Option<String>,
}

impl StoreArgs {
    pub(crate) fn location<'a>(&'a self, settings: &'a Settings) -> anyhow::Result<&'a str> {
        let location = self.store.as_deref().or(settings.store.as_deref());
        location.ok_or_else(|| {
            usage("name the store with --store FOLDER or --store s3://BUCKET/PREFIX")
        })
    }

    pub(crate) async fn open(&self, settings: &Settings) -> anyhow::Result<Store> {
        Ok(Store::open(self.location(settings)?, &settings.store_settings()).await?)
    }
}
