//! The description of a snapshot.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Blob, FORMAT, FormatError, KeyRule, Layout, Role, Table, slot::slot_room};
use crate::{keys::SealId, msgpack};

/// A lookup asks every table, so a server must not be able to name a great many.
const MAX_TABLES: usize = 8;

const FEATURES: [&str; 2] = ["proofs", "seal"];

/// What a database holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Contents {
    /// Numbered records of one size.
    Records {
        /// The number of records.
        count: u64,
        /// The bytes of each.
        record_size: u64,
    },
    /// Values of any length, by key.
    Keyed {
        /// The number of keys.
        entries: u64,
        /// Which spellings count as one key.
        key_rule: KeyRule,
    },
}

/// What the user asked of the build, so that a table added later can be built alike.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BuiltWith {
    /// The bytes of a slot, unless the builder chose them.
    pub slot_size: Option<u64>,
    /// The slots of a block, unless the builder chose them.
    pub block_slots: Option<u64>,
    /// The preparations that were turned on or off, by their nouns.
    pub prepare: BTreeMap<String, bool>,
    /// How values were made from the input. Format 1 did not record that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub values: Option<ValueForm>,
    /// Whether every slot has a Merkle proof, so that a signature on the manifest covers it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_proofs: bool,
    /// The public key of the seal, if entries are sealed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seal: Option<SealId>,
}

impl BuiltWith {
    /// Nothing but these sizes.
    pub fn sizes(slot_size: Option<u64>, block_slots: Option<u64>) -> Self {
        Self {
            slot_size,
            block_slots,
            ..Self::default()
        }
    }

    /// The bytes that records or entries may fill in each slot of `layout`.
    pub fn room(&self, layout: &Layout) -> u64 {
        slot_room(layout.slot_size(), layout.block_slots(), self.has_proofs)
    }

    /// The features that a reader must know.
    fn requires(&self) -> Vec<String> {
        let is_used = [self.has_proofs, self.seal.is_some()];
        let used = FEATURES.into_iter().zip(is_used).filter(|it| it.1);
        used.map(|(name, _)| name.into()).collect()
    }
}

/// How values are made from an input. An update must make them alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValueForm {
    /// Each is a whole row, as a JSON object.
    pub are_rows: bool,
    /// Each is a JSON array of all that its key was given.
    pub are_joined: bool,
}

/// One version of a database: what it holds, and in which tables.
///
/// The last table is the *base*. Any before it hold changes to the tables after them. Every blob
/// that a client uses is named here, so the manifest's hash covers them all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest(Fields);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Fields {
    format: u32,
    /// Readers skip fields that they do not know. A later feature that changes what the slots
    /// mean names itself here, so that a reader who lacks it fails and never answers wrongly.
    requires: Vec<String>,
    contents: Contents,
    options: BuiltWith,
    tables: Vec<Table>,
}

impl Manifest {
    /// Fails unless the `tables` fit each other and the `contents`.
    pub fn new(
        contents: Contents,
        options: BuiltWith,
        tables: Vec<Table>,
    ) -> Result<Self, FormatError> {
        let manifest = Self(Fields {
            format: FORMAT,
            requires: options.requires(),
            contents,
            options,
            tables,
        });
        let options = manifest.options();
        let can_seal = options.seal.is_none() || matches!(contents, Contents::Keyed { .. });
        let fits = |(role, table): (_, &Table)| {
            let roots = usize::from(options.has_proofs) * table.blocks.len();
            can_seal && table.roots.len() == roots && fits(table, role, contents)
        };
        if (1..=MAX_TABLES).contains(&manifest.tables().len()) && manifest.with_roles().all(fits) {
            Ok(manifest)
        } else {
            Err(FormatError::damaged("manifest", "its sizes disagree"))
        }
    }

    /// Reads a manifest that says it is in the current format.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        /// Read first, since an unknown feature may change any other field.
        #[derive(Deserialize)]
        struct Features {
            requires: Vec<String>,
        }
        let damaged = |error| FormatError::damaged("manifest", error);
        let Features { requires } = msgpack::decode(bytes).map_err(damaged)?;
        if let Some(feature) = requires.into_iter().find(|it| !FEATURES.contains(&&**it)) {
            return Err(FormatError::UnknownFeature(feature));
        }
        let Fields {
            contents,
            options,
            tables,
            ..
        } = msgpack::decode(bytes).map_err(damaged)?;
        if tables
            .iter()
            .any(|table| table.id != Table::id_of(&table.layout, &table.blocks))
        {
            return Err(FormatError::damaged("manifest", "a table has the wrong id"));
        }
        Self::new(contents, options, tables)
    }

    /// The bytes to store. Their hash is the snapshot's name.
    pub fn encode(&self) -> Vec<u8> {
        msgpack::encode(&self.0)
    }

    /// What the database holds.
    pub fn contents(&self) -> &Contents {
        &self.0.contents
    }

    /// The number of records or keys.
    pub fn entries(&self) -> u64 {
        match self.0.contents {
            Contents::Records { count, .. } => count,
            Contents::Keyed { entries, .. } => entries,
        }
    }

    /// What the user asked of the build.
    pub fn options(&self) -> &BuiltWith {
        &self.0.options
    }

    /// The tables, newest first. There is at least one.
    pub fn tables(&self) -> &[Table] {
        &self.0.tables
    }

    /// Each table, with what its slots hold.
    pub fn with_roles(&self) -> impl Iterator<Item = (Role, &Table)> {
        let changes = self.0.tables.len().saturating_sub(1);
        let roles = std::iter::repeat_n(Role::Changes, changes).chain([Role::Base]);
        roles.zip(&self.0.tables)
    }

    /// The table that the others hold changes to.
    pub fn base(&self) -> &Table {
        &self.0.tables[self.0.tables.len() - 1]
    }

    /// The sizes of the base table's slots and blocks.
    pub fn layout(&self) -> &Layout {
        &self.base().layout
    }

    /// The bytes of the tables before the base.
    pub fn changes_bytes(&self) -> u64 {
        let tables = self.tables().iter().rev().skip(1);
        tables.map(|table| table.layout.bytes()).sum()
    }

    /// Every blob that the snapshot needs.
    pub fn blobs(&self) -> Vec<Blob> {
        self.0.tables.iter().flat_map(Table::blobs).collect()
    }
}

/// Whether a reader can find every entry of `table` in a slot that it has.
fn fits(table: &Table, role: Role, contents: Contents) -> bool {
    let layout = &table.layout;
    let has_its_slots = match (role, contents, table.index) {
        (Role::Base, Contents::Records { count, record_size }, None) => {
            let per_slot = table.records_per_slot(record_size);
            per_slot > 0
                && table.entries.div_ceil(per_slot) == layout.slots()
                && table.entries <= count
        }
        (Role::Base, Contents::Records { .. }, Some(_)) | (_, _, None) => false,
        (_, _, Some(index)) => index.fits(layout.slots()),
    };
    let is_placeable = |blocks: usize| blocks as u64 <= Layout::MAX_BLOCKS;
    has_its_slots
        && table.blocks.len() == layout.blocks() as usize
        && table
            .preparations
            .iter()
            .all(|prepared| is_placeable(prepared.blocks.len()))
}
