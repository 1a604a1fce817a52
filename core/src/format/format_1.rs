//! Reads a manifest of any format. Format 1 becomes a snapshot of one table as it is read, so
//! the rest of the code only has to hand its hints on.
//!
//! Format 1 had no tables: the snapshot's name stood for its data too, and so becomes the table's
//! id. Its hints were stored beside the manifest, and not named in it.

use serde::{Deserialize, Serialize};

use super::{
    Blob, BuiltWith, Contents, FORMAT, FenceCoding, FormatError, Index, KeyRule, Layout, Manifest,
    Preparation, Table,
};
use crate::{Hash, Shape, msgpack, schemes::Seed};

/// A hint that is stored beside its manifest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LooseHint {
    scheme: String,
    shape: Shape,
    #[serde(with = "serde_bytes")]
    seed: Seed,
    blob: Blob,
}

#[derive(Deserialize)]
struct Version {
    format: u32,
}

#[derive(Deserialize)]
struct OldManifest {
    layout: Layout,
    contents: OldContents,
    blocks: Vec<Hash>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum OldContents {
    Records {
        count: u64,
        record_size: u64,
    },
    Keyed {
        entries: u64,
        index: Blob,
        key_rule: OldKeyRule,
        key_list: Option<Blob>,
    },
}

#[derive(Deserialize)]
struct OldKeyRule {
    trim: bool,
    ignore_case: bool,
}

/// Whether [`read_manifest`] needs the hints that are stored beside these `bytes`.
pub fn has_loose_hints(bytes: &[u8]) -> bool {
    matches!(msgpack::decode(bytes), Ok(Version { format: 1 }))
}

/// Reads a manifest as it is stored, with the `hints` beside it.
pub fn read_manifest(bytes: &[u8], hints: &[LooseHint]) -> Result<Manifest, FormatError> {
    let damaged = |error| FormatError::damaged("manifest", error);
    match msgpack::decode::<Version>(bytes).map_err(damaged)?.format {
        0 => Err(FormatError::damaged("manifest", "there is no format 0")),
        1 => convert(
            Hash::of(bytes),
            msgpack::decode(bytes).map_err(damaged)?,
            hints,
        ),
        FORMAT => Manifest::decode(bytes),
        newer => Err(FormatError::Newer(newer)),
    }
}

fn convert(name: Hash, old: OldManifest, hints: &[LooseHint]) -> Result<Manifest, FormatError> {
    let preparation = |hint: LooseHint| Preparation {
        scheme: hint.scheme,
        shape: hint.shape,
        seed: hint.seed,
        download: hint.blob,
        blocks: Vec::new(),
    };
    let mut table = Table {
        id: name,
        preparations: hints.iter().cloned().map(preparation).collect(),
        ..Table::new(old.layout, old.blocks, 0)
    };
    let contents = match old.contents {
        OldContents::Records { count, record_size } => {
            table.entries = count;
            Contents::Records { count, record_size }
        }
        OldContents::Keyed {
            entries,
            index,
            key_rule,
            key_list,
        } => {
            table.entries = entries;
            table.key_list = key_list;
            table.index = Some(Index {
                blob: index,
                coding: FenceCoding::Whole,
            });
            let key_rule = KeyRule {
                trim: key_rule.trim,
                trim_invisible: false,
                ignore_case: key_rule.ignore_case,
            };
            Contents::Keyed { entries, key_rule }
        }
    };
    Manifest::new(contents, BuiltWith::default(), vec![table])
}
