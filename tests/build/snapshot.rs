//! Reads values from a snapshot as a client does, without the retrieval in between.

use cbpir_core::{
    Hash,
    data::{Blob, Contents, FenceIndex, Location, Manifest, decode_key_list},
};
use cbpir_store::Store;

pub(crate) struct Snapshot {
    manifest: Manifest,
    slots: Vec<u8>,
    index: Option<FenceIndex>,
    pub(crate) keys: Vec<String>,
}

impl Snapshot {
    pub(crate) async fn load(store: &Store, name: Hash) -> Self {
        let (manifest, _) = store.manifest(name).await.unwrap();
        let (layout, mut slots) = (manifest.layout(), Vec::new());
        for (block, &hash) in (0..).zip(manifest.blocks()) {
            slots.extend_from_slice(
                &store
                    .map_block(hash, layout.block_bytes(block))
                    .await
                    .unwrap(),
            );
        }
        let read = async |blob: Blob| store.read_blob(blob.hash, 0..blob.bytes).await.unwrap();
        let (index, keys) = match *manifest.contents() {
            Contents::Keyed {
                index, key_list, ..
            } => (
                Some(FenceIndex::decode(&read(index).await, layout).unwrap()),
                decode_key_list(&read(key_list.expect("the keys are listed")).await).unwrap(),
            ),
            _ => (None, Vec::new()),
        };
        Self {
            manifest,
            slots,
            index,
            keys,
        }
    }

    pub(crate) fn record(&self, index: u64) -> Vec<u8> {
        self.extract(self.manifest.locate_record(index).unwrap())
            .unwrap()
    }

    pub(crate) fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.extract(
            self.manifest
                .locate_key(self.index.as_ref().unwrap(), key)
                .unwrap(),
        )
    }

    fn extract(&self, location: Location) -> Option<Vec<u8>> {
        let mut slots = self
            .slots
            .chunks(self.manifest.layout().slot_size() as usize);
        location
            .extract(slots.nth(location.slot() as usize).unwrap())
            .unwrap()
    }
}
