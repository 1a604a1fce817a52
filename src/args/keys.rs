//! The key files of signed and sealed databases.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use cbpir_builder::Signing;
use cbpir_coordinator::CoordinatorSettings;
use cbpir_core::{
    DatabaseName, Hash,
    keys::{KeyFileError, SealKey, Sealer, holds_key},
};

use crate::{exit::usage, files};

const HEADING: &str = "Signing and sealing";

/// The places whose contents others get to read: the store, and any input.
pub(crate) type OpenPlaces<'a> = &'a [Option<&'a Path>];

#[derive(clap::Args)]
pub(crate) struct SignArgs {
    /// Sign the snapshot with this key, which `cbpir keygen sign` makes
    #[arg(long, value_name = "KEYFILE", help_heading = HEADING)]
    sign: Option<PathBuf>,

    /// How long the signature holds, such as 7d, or never [default: as long as the last one]
    #[arg(long, value_name = "DURATION", requires = "sign", help_heading = HEADING)]
    #[arg(value_parser = lifetime)]
    expires: Option<Duration>,

    /// Sign on top of the snapshot of this name, though the key's record does not have it
    #[arg(long, value_name = "SNAPSHOT", requires = "sign", help_heading = HEADING)]
    parent: Option<Hash>,

    /// The file that records what the key has signed [default: KEYFILE.record]
    #[arg(long, value_name = "FILE", requires = "sign", help_heading = HEADING)]
    sign_record: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct SealArgs {
    /// Seal the entries with this key, which `cbpir keygen seal` makes
    #[arg(long, value_name = "KEYFILE", help_heading = HEADING)]
    seal: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct SealKeyArgs {
    /// Serve the databases that are sealed with this key; repeat the flag for each key
    #[arg(long = "seal-key", value_name = "KEYFILE")]
    seal_keys: Vec<PathBuf>,
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    match text {
        "never" => Ok(Duration::MAX),
        _ => super::duration(text).and_then(|time| match time.as_secs() {
            0 => Err("it must be a second or more"),
            _ => Ok(time),
        }),
    }
}

/// Fails if a key's own text is in an argument or a setting, which any later message might quote.
pub(crate) fn refuse_key_text(place: &str, text: &str) -> anyhow::Result<()> {
    match holds_key(text) {
        true => Err(usage(format!(
            "{place} holds a secret key; give the name of its file, or for --trust the public key"
        ))),
        false => Ok(()),
    }
}

/// Fails if `file` is one of the `open` places, or lies in one.
fn check_apart(file: &Path, open: OpenPlaces) -> anyhow::Result<()> {
    let real = |path: &Path| {
        path.canonicalize()
            .or_else(|_| std::path::absolute(path))
            .ok()
    };
    let holds_it = |place: &&Path| {
        real(file)
            .zip(real(place))
            .is_some_and(|(file, place)| file.starts_with(place))
    };
    match open.iter().flatten().copied().find(holds_it) {
        Some(place) => Err(usage(format!(
            "{file:?} would be published with {place:?}; keep it elsewhere"
        ))),
        None => Ok(()),
    }
}

fn read_key<K: FromStr<Err = KeyFileError>>(file: &Path, open: OpenPlaces) -> anyhow::Result<K> {
    check_apart(file, open)?;
    let key = files::read_text(file)?.parse();
    key.map_err(|cause| usage(format!("cannot use {file:?}: {cause}")))
}

impl SignArgs {
    pub(crate) fn signing(&self, open: OpenPlaces) -> anyhow::Result<Option<Signing>> {
        let Some(file) = &self.sign else {
            return Ok(None);
        };
        let key = Arc::new(read_key(file, open)?);
        let record = self.sign_record.clone();
        let record = record.unwrap_or_else(|| file.with_added_extension("record"));
        check_apart(&record, open)?;
        Ok(Some(Signing {
            key,
            record,
            lifetime: self.expires,
            parent: self.parent,
        }))
    }
}

impl SealArgs {
    pub(crate) fn sealer(
        &self,
        database: DatabaseName,
        open: OpenPlaces,
    ) -> anyhow::Result<Option<Arc<Sealer>>> {
        let key = self
            .seal
            .as_deref()
            .map(|file| read_key::<SealKey>(file, open));
        Ok(key.transpose()?.map(|key| Arc::new(key.sealer(database))))
    }
}

impl SealKeyArgs {
    /// The flags replace the setting's list.
    pub(crate) fn apply(self, settings: &mut CoordinatorSettings) {
        if !self.seal_keys.is_empty() {
            settings.seal_keys = self.seal_keys;
        }
    }
}
