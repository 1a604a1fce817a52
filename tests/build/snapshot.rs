//! Reads values from a snapshot as a client does, without the retrieval in between.

use cbpir_core::{
    Hash,
    format::{Blob, Fences, Location, Manifest, decode_key_list, resolve},
};
use cbpir_store::{Published, Store};

/// The snapshots of the unnamed database, oldest first.
pub(crate) async fn published(store: &Store) -> Vec<Published> {
    let history = store.history(Default::default()).await.unwrap();
    history.published().await.unwrap()
}

pub(crate) struct Snapshot {
    pub(crate) manifest: Manifest,
    pub(crate) slots: Vec<u8>,
    fences: Vec<Fences>,
    pub(crate) keys: Vec<String>,
}

impl Snapshot {
    pub(crate) async fn load(store: &Store, name: Hash) -> Self {
        let manifest = store.snapshot(name).await.unwrap().manifest;
        let table = manifest.base();
        let read = async |blob: Blob| store.read_blob(blob.hash, 0..blob.bytes).await.unwrap();
        let (mut slots, mut fences, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        for block in table.block_blobs() {
            slots.extend_from_slice(&read(block).await);
        }
        if let Some(index) = table.index {
            let bytes = read(index.blob).await;
            fences.push(Fences::decode(&bytes, index.coding, table.layout.slots()).unwrap());
        }
        if let Some(list) = table.key_list {
            keys = decode_key_list(&read(list).await).unwrap();
        }
        Self {
            manifest,
            slots,
            fences,
            keys,
        }
    }

    pub(crate) fn record(&self, index: u64) -> Vec<u8> {
        self.extract(&self.manifest.locate_record(&[], index).unwrap())
            .unwrap()
    }

    pub(crate) fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.extract(&self.manifest.locate_key(&self.fences, key).unwrap())
    }

    fn extract(&self, locations: &[Location]) -> Option<Vec<u8>> {
        let mut slots = self
            .slots
            .chunks(self.manifest.layout().slot_size() as usize);
        let slot = slots.nth(locations[0].slot() as usize).unwrap();
        resolve(locations, &[slot]).unwrap()
    }
}
