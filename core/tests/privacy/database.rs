//! Small databases, built in memory.

use std::{collections::HashMap, sync::LazyLock};

use bytes::Bytes;
use cbpir_core::{
    Hash, Layout, Mode, SchemeSpec, Shape,
    format::*,
    keys::{KeyKind, SealKey, Sealer},
    schemes::{Stopped, Workbench},
};

const SLOT_SIZE: u64 = 4096;
const BLOCK_SLOTS: u64 = 2;
pub(crate) const RECORDS: u64 = 12;
pub(crate) const RECORD_SIZE: u64 = 1000;

#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) manifest: Manifest,
    pub(crate) blobs: Blobs,
}

#[derive(Clone, Default)]
pub(crate) struct Blobs(pub(crate) HashMap<Hash, Bytes>);

/// The keys "0" to "11" in the base, behind a table that changes "3", deletes "4" and adds "new".
/// Every private scheme is prepared for both.
pub(crate) static KEYED: LazyLock<Database> = LazyLock::new(|| keyed(false, None));

/// The same as it is signed: with proofs.
pub(crate) static PROVEN: LazyLock<Database> = LazyLock::new(|| keyed(true, None));

/// The same with proofs, and sealed by [`SEALER`].
pub(crate) static SEALED: LazyLock<Database> = LazyLock::new(|| keyed(true, Some(&SEALER)));

pub(crate) static SEALER: LazyLock<Sealer> = LazyLock::new(|| {
    let key: SealKey = KeyKind::Seal.generate().parse().unwrap();
    key.sealer(Default::default())
});

fn keyed(has_proofs: bool, sealer: Option<&Sealer>) -> Database {
    let options = BuiltWith {
        has_proofs,
        seal: sealer.map(Sealer::id),
        ..BuiltWith::default()
    };
    let base = (0..12).map(|number| (number.to_string(), Some(first_value(number))));
    let changes = ["3", "4", "new"].map(|key| (key.to_owned(), value(key)));
    let mut blobs = Blobs::default();
    let tables = [
        (Role::Changes, changes.into()),
        (Role::Base, base.collect()),
    ];
    let tables = tables.map(|(role, entries)| {
        let table = blobs.keyed_table(role, entries, &options, sealer);
        blobs.prepared(table, SchemeSpec::private(), 1)
    });
    let contents = Contents::Keyed {
        entries: 12,
        key_rule: KeyRule::text(false),
    };
    let manifest = Manifest::new(contents, options, tables.into()).unwrap();
    Database { manifest, blobs }
}

/// What a lookup of `key` in [`KEYED`] must give.
pub(crate) fn value(key: &str) -> Option<Vec<u8>> {
    match key {
        "3" | "new" => Some(key.into()),
        "4" => None,
        _ => key.parse().ok().map(first_value),
    }
}

fn first_value(number: u64) -> Vec<u8> {
    random_record(1, number, 100 * number)
}

impl Database {
    pub(crate) fn of(contents: Contents, tables: Vec<Table>, blobs: Blobs) -> Self {
        let manifest = Manifest::new(contents, BuiltWith::default(), tables).unwrap();
        Self { manifest, blobs }
    }

    /// The records that `seed` generates, with nothing prepared.
    pub(crate) fn records(seed: u64) -> Self {
        let records: Vec<_> = (0..RECORDS)
            .map(|index| random_record(seed, index, RECORD_SIZE))
            .collect();
        let mut blobs = Blobs::default();
        let table = blobs.table(
            records.chunks(4).map(<[_]>::concat).collect(),
            RECORDS,
            &BuiltWith::default(),
        );
        let contents = Contents::Records {
            count: RECORDS,
            record_size: RECORD_SIZE,
        };
        Self::of(contents, vec![table], blobs)
    }

    /// A manifest of `slots` records of a whole slot each, whose blocks do not exist.
    pub(crate) fn claimed(slots: u64, slot_size: u64, block_slots: u64) -> Self {
        let layout = Layout::new(slots, slot_size, block_slots).unwrap();
        let table = Table::new(layout, vec![Hash::of(b""); layout.blocks() as usize], slots);
        let contents = Contents::Records {
            count: slots,
            record_size: slot_size - CHECKSUM_BYTES,
        };
        Self::of(contents, vec![table], Blobs::default())
    }

    /// So many slots of one empty record each.
    pub(crate) fn slots(count: u64) -> Self {
        let (mut blobs, record_size) = (Blobs::default(), SLOT_SIZE - CHECKSUM_BYTES);
        let table = blobs.table(
            vec![Vec::new(); count as usize],
            count,
            &BuiltWith::default(),
        );
        Self::of(Contents::Records { count, record_size }, vec![table], blobs)
    }

    /// [`KEYED`] with so many more deletions that its table of changes is cheaper to query than to download.
    pub(crate) fn with_many_changes() -> Self {
        let Self {
            manifest,
            mut blobs,
        } = KEYED.clone();
        let changes = ["3", "4", "new"].map(String::from).into_iter();
        let changes = changes.chain((0..2000).map(|number| format!("gone {number}")));
        let changes = changes.map(|key| (key.clone(), value(&key))).collect();
        let changes = blobs.keyed_table(Role::Changes, changes, manifest.options(), None);
        let changes = blobs.prepared(changes, vec![SchemeSpec::Packed], 1);
        Self::of(
            *manifest.contents(),
            vec![changes, manifest.base().clone()],
            blobs,
        )
    }

    /// The same with its base prepared for batches.
    pub(crate) fn with_batches(&self) -> Self {
        let (mut tables, mut blobs) = (self.manifest.tables().to_vec(), self.blobs.clone());
        let base = tables.pop().unwrap();
        tables.push(blobs.prepared(base, Vec::from_iter(Mode::Batch.spec()), BLOCK_SLOTS));
        let (contents, options) = (*self.manifest.contents(), self.manifest.options().clone());
        let manifest = Manifest::new(contents, options, tables).unwrap();
        Self { manifest, blobs }
    }

    /// The same with each table as `change` leaves it.
    pub(crate) fn with_tables(&self, change: impl FnMut(&mut Table)) -> Self {
        let mut tables = self.manifest.tables().to_vec();
        tables.iter_mut().for_each(change);
        Self::of(*self.manifest.contents(), tables, self.blobs.clone())
    }
}

impl Blobs {
    fn put(&mut self, bytes: &[u8]) -> Blob {
        let blob = Blob::of(bytes);
        self.0.insert(blob.hash, Bytes::copy_from_slice(bytes));
        blob
    }

    fn table(&mut self, payloads: Vec<Vec<u8>>, entries: u64, options: &BuiltWith) -> Table {
        let layout = Layout::new(payloads.len() as u64, SLOT_SIZE, BLOCK_SLOTS).unwrap();
        let with_checksum = |(position, mut slot): (u64, Vec<u8>)| {
            slot.resize(options.room(&layout) as usize, 0);
            let mut checksum = SlotChecksum::new(position);
            checksum.update(&slot);
            ([&slot[..], &checksum.finish()].concat(), checksum.leaf())
        };
        let slots: Vec<_> = (0..).zip(payloads).map(with_checksum).collect();
        let (mut blocks, mut roots) = (Vec::new(), Vec::new());
        for slots in slots.chunks(BLOCK_SLOTS as usize) {
            let leaves = slots.iter().map(|slot| slot.1).collect();
            let tree = options
                .has_proofs
                .then(|| BlockTree::new(leaves, BLOCK_SLOTS));
            let mut block = Vec::new();
            for (number, (slot, _)) in slots.iter().enumerate() {
                block.extend(slot);
                block.extend(tree.iter().flat_map(|tree| tree.path(number)));
            }
            blocks.push(self.put(&block).hash);
            roots.extend(tree.map(|tree| tree.root()));
        }
        Table {
            roots,
            ..Table::new(layout, blocks, entries)
        }
    }

    /// Two entries in each slot.
    fn keyed_table(
        &mut self,
        role: Role,
        mut entries: Vec<(String, Option<Vec<u8>>)>,
        options: &BuiltWith,
        sealer: Option<&Sealer>,
    ) -> Table {
        let plain = |key: &str| KeyRule::text(false).hash(key);
        let entry_key = |key: &str| sealer.map(|sealer| sealer.entry_key(plain(key)));
        let hash = |key: &str| entry_key(key).map_or(plain(key), |sealed| sealed.hash);
        for (key, value) in &mut entries {
            if let (Some(key), Some(value)) = (entry_key(key), value) {
                *value = key.seal(value);
            }
        }
        entries.sort_by_key(|(key, _)| hash(key));
        let slots: Vec<_> = entries.chunks(2).collect();
        let mut fences = FenceWriter::new(entries.len() as u64, slots.len() as u64);
        slots
            .windows(2)
            .for_each(|pair| fences.push(hash(&pair[0][1].0), hash(&pair[1][0].0)));
        let (mut payloads, mut set, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
        for slot in slots {
            let mut payload = Vec::new();
            for (key, value) in slot {
                let bytes = value.as_ref().map(|value| value.len() as u64);
                role.encode_head(hash(key), bytes, &mut payload);
                payload.extend(value.iter().flatten());
                encode_listed_key(
                    key,
                    if value.is_some() {
                        &mut set
                    } else {
                        &mut deleted
                    },
                );
            }
            payloads.push(payload);
        }
        Table {
            index: Some(Index {
                blob: self.put(&fences.finish()),
                coding: FenceCoding::Gaps,
            }),
            key_list: Some(self.put(&set)),
            deleted_keys: (!deleted.is_empty()).then(|| self.put(&deleted)),
            ..self.table(payloads, entries.len() as u64, options)
        }
    }

    fn prepared(&mut self, mut table: Table, schemes: Vec<SchemeSpec>, group: u64) -> Table {
        for spec in schemes {
            let Some(preparer) = spec.scheme().preparer() else {
                continue;
            };
            let shape = Shape::covering(&table.layout, group, &[]);
            let mut bench = InMemory {
                blobs: self,
                table: &table,
            };
            let made = preparer
                .prepare(table.id, &table.layout, &shape, &mut bench)
                .unwrap();
            table.preparations.push(Preparation {
                scheme: spec.name().into(),
                shape,
                seed: made.seed,
                download: made.download,
                blocks: made.blocks,
            });
        }
        table
    }
}

struct InMemory<'a> {
    blobs: &'a mut Blobs,
    table: &'a Table,
}

impl Workbench for InMemory<'_> {
    fn read_table(&mut self, _unit: u64, visit: &mut dyn FnMut(&[u8])) -> Result<(), Stopped> {
        self.table
            .blocks
            .iter()
            .for_each(|hash| visit(&self.blobs.0[hash]));
        Ok(())
    }

    fn store(&mut self, bytes: &[u8]) -> Result<Blob, Stopped> {
        Ok(self.blobs.put(bytes))
    }
}
