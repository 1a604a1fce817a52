//! What a caller can ask of a build.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use bytesize::ByteSize;
use cbpir_core::{
    DatabaseName, SchemeSpec,
    format::{BuiltWith, ValueForm},
    keys::Sealer,
};

use crate::{Input, Signing, error::quoted, keyed_source::Entry};

/// The choices of a build or an update that do not depend on the kind of input.
#[derive(Clone, Debug, Default)]
pub struct BuildOptions {
    /// Which of the store's databases to publish in.
    pub database: DatabaseName,
    /// Publish even if the input is unlike the newest snapshot.
    pub replace: bool,
    /// The bytes of a slot, a multiple of 4,096. By default, about 32 KiB.
    pub slot_size: Option<u64>,
    /// The slots of a block. By default, a power of two that gives 32 to 64 blocks.
    pub block_slots: Option<u64>,
    /// The preparations to turn on or off, by their nouns. The others follow their defaults.
    pub prepare: BTreeMap<String, bool>,
    /// Keys that differ only in case are one key.
    pub ignore_case: bool,
    /// What to do when a key appears twice.
    pub duplicates: Duplicates,
    /// Publish the list of keys.
    pub list_keys: bool,
    /// A larger value makes its row or file a bad one.
    pub max_value_size: Option<u64>,
    /// Count and leave out bad rows or files, instead of failing.
    pub skip_bad_rows: bool,
    /// Where to sort. By default, a local store's own folder, unless there is a key to sign or seal
    /// with. Otherwise the system's.
    pub temp_dir: Option<PathBuf>,
    /// Sign the snapshot, and give its slots proofs.
    pub signing: Option<Signing>,
    /// Seal the entries. It must be that of `database`.
    pub sealer: Option<Arc<Sealer>>,
}

impl BuildOptions {
    /// The same, with every preparation for single lookups turned on that is off by default.
    pub fn fully_prepared(mut self) -> Self {
        let optional = SchemeSpec::private().into_iter();
        let optional =
            optional.filter_map(|spec| spec.scheme().preparer().filter(|it| !it.is_default()));
        self.prepare
            .extend(optional.map(|preparer| (preparer.noun().into(), true)));
        self
    }

    /// What a manifest records of these options.
    pub(crate) fn built_with(&self, input: &Input) -> BuiltWith {
        BuiltWith {
            slot_size: self.slot_size,
            block_slots: self.block_slots,
            prepare: self.prepare.clone(),
            has_proofs: self.signing.is_some(),
            seal: self.sealer.as_ref().map(|sealer| sealer.id()),
            values: Some(ValueForm {
                are_rows: input.gives_whole_rows(),
                are_joined: self.duplicates == Duplicates::All,
            }),
        }
    }

    /// Says why `entry` is a bad one, if its value is too large.
    pub(crate) fn check_size(&self, entry: &Entry) -> Result<(), String> {
        match self.max_value_size {
            Some(limit) if entry.size > limit => Err(format!(
                "the value of {} has {} bytes, over the limit of {}",
                quoted(entry.key),
                entry.size,
                ByteSize(limit)
            )),
            _ => Ok(()),
        }
    }
}

impl Input {
    pub(crate) fn gives_whole_rows(&self) -> bool {
        matches!(self, Self::Text(text) if text.key.is_some() && text.value.is_none())
    }
}

/// What to do when a key appears twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Duplicates {
    /// Fail, naming both places, unless both have the same value.
    #[default]
    Error,
    /// Keep the value that comes first in the input.
    First,
    /// Keep the value that comes last.
    Last,
    /// Give every key, repeated or not, a JSON array of its values in the order of the input.
    All,
}
