//! A snapshot as the coordinator needs it: the blocks to place, and the blobs to hand out.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use cbpir_core::{
    Hash, Layout, Mode,
    format::{Blob, Manifest, Preparation, Role, Table},
    keys::Signature,
    wire::{Open, SnapshotInfo},
};
use cbpir_store::StoredSnapshot;

use super::shelf::SMALL_BYTES;

pub(crate) struct Snapshot {
    pub(crate) id: Hash,
    stored: StoredSnapshot,
    /// All that workers hold, the base table's own blocks first. Messages number blocks by this.
    pub(crate) blocks: Vec<Blob>,
    /// The blocks of each table, and those of each preparation. A retrieval sums such a *set*
    /// whole, so each is spread evenly by itself.
    pub(super) sets: Vec<Range<usize>>,
    downloads: HashMap<Hash, Blob>,
    /// The downloads that no worker checks, and the blocks of small tables. Smallest first, since
    /// memory may not hold them all.
    pub(super) to_check: Vec<Blob>,
    pins: AtomicUsize,
}

/// Keeps a retired snapshot on the workers for a session that began on it.
pub(crate) struct SnapshotPin(Arc<Snapshot>);

impl Drop for SnapshotPin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Relaxed);
    }
}

impl Snapshot {
    /// What only a scheme that is not `offered` needs is neither placed nor handed out.
    pub(super) fn new(id: Hash, stored: StoredSnapshot, offered: &[String]) -> Arc<Self> {
        let is_offered = |name: &str| offered.iter().any(|offered| offered == name);
        let (mut blocks, mut sets, mut downloads) = (Vec::new(), Vec::new(), Vec::<Blob>::new());
        let mut to_check = Vec::new();
        let tables: Vec<_> = stored.manifest.with_roles().collect();
        for (role, table) in tables.into_iter().rev() {
            let prepared = table
                .preparations
                .iter()
                .filter(|one| is_offered(&one.scheme));
            for set in [table.block_blobs()]
                .into_iter()
                .chain(prepared.map(|one| one.blocks.clone()))
            {
                sets.push(blocks.len()..blocks.len() + set.len());
                blocks.extend(set);
            }
            let unused = table
                .preparations
                .iter()
                .filter(|one| !is_offered(&one.scheme));
            let unused: Vec<_> = unused.map(|one| one.download).collect();
            let own = table.downloads().into_iter();
            to_check.extend(own.filter(|blob| !unused.contains(blob)));
            // A table of changes may have nothing prepared, and every client needs a way to it.
            if role == Role::Changes || is_offered(Mode::Download.name()) {
                match table.layout.bytes() <= SMALL_BYTES {
                    true => to_check.extend(table.block_blobs()),
                    false => downloads.extend(table.block_blobs()),
                }
            }
        }
        to_check.sort_by_key(|blob| blob.bytes);
        downloads.extend(&to_check);
        Arc::new(Self {
            id,
            stored,
            blocks,
            sets,
            downloads: downloads
                .into_iter()
                .map(|blob| (blob.hash, blob))
                .collect(),
            to_check,
            pins: AtomicUsize::new(0),
        })
    }

    /// Six blocks of 32 MiB that no store has. Each `version` is another snapshot. Those of one `base`
    /// share all blocks but the last.
    #[cfg(test)]
    pub(crate) fn example(base: u8, version: u8) -> Arc<Self> {
        use cbpir_core::format::Contents;
        let blocks = (0..6)
            .map(|block| Hash::of(&[base, block, block / 5 * version]))
            .collect();
        let table = Table::new(
            Layout::new(6 << 13, 4096, 1 << 13).unwrap(),
            blocks,
            6 << 13,
        );
        let contents = Contents::Records {
            count: 6 << 13,
            record_size: 4000,
        };
        let manifest = Manifest::new(contents, Default::default(), vec![table]).unwrap();
        let bytes = bytes::Bytes::from(manifest.encode());
        let id = Hash::of(&bytes);
        Self::new(
            id,
            StoredSnapshot {
                manifest,
                bytes,
                hints: Vec::new(),
                damage: Vec::new(),
            },
            &[],
        )
    }

    pub(crate) fn pin(self: &Arc<Self>) -> SnapshotPin {
        self.pins.fetch_add(1, Relaxed);
        SnapshotPin(self.clone())
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(Relaxed) > 0
    }

    pub(crate) fn manifest(&self) -> &Manifest {
        &self.stored.manifest
    }

    /// What one replica of it takes on the workers.
    pub(super) fn block_bytes(&self) -> u64 {
        let sizes = self.blocks.iter().map(|block| block.bytes);
        sizes.fold(0, u64::saturating_add)
    }

    /// The sizes of its base table.
    pub(crate) fn layout(&self) -> &Layout {
        self.stored.manifest.layout()
    }

    pub(crate) fn tables(&self) -> &[Table] {
        self.stored.manifest.tables()
    }

    /// The table that `open` names, with the preparation that it names, if this snapshot has both.
    pub(crate) fn find(&self, open: &Open) -> Option<(&Table, Option<&Preparation>)> {
        let table = self.tables().iter().find(|table| table.id == open.table)?;
        let Some(named) = open.preparation else {
            return Some((table, None));
        };
        let preparation = table
            .preparations
            .iter()
            .find(|one| one.download.hash == named)?;
        Some((table, Some(preparation)))
    }

    pub(crate) fn info(&self, number: u64, signature: Option<Signature>) -> SnapshotInfo {
        SnapshotInfo {
            id: self.id,
            number,
            manifest: self.stored.bytes.clone(),
            hints: self.stored.hints.clone(),
            signature,
        }
    }

    /// The blob with this `hash`, if clients may download it.
    pub(crate) fn download(&self, hash: Hash) -> Option<Blob> {
        self.downloads.get(&hash).copied()
    }
}
