//! Reading a snapshot whole, to check it.

use cbpir_core::{
    Hash,
    data::{self, Blob, Contents, FenceIndex, FormatError, KeyHash, Manifest},
};
use serde::Serialize;

use crate::{
    Store,
    blobs::{all_blobs, block_blobs},
    error::{Error, Result},
};

/// What [`Store::verify`] found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Verified {
    /// The bytes of the snapshot's blocks, index, key list and hints.
    pub bytes: u64,
    /// One line for each missing or damaged object. A sound snapshot has none.
    pub problems: Vec<String>,
}

impl Verified {
    /// Records damage, and passes on failures that say nothing about the snapshot.
    fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if error.is_damage() => {
                self.problems.push(error.to_string());
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

fn damaged(cause: String) -> Error {
    FormatError::damaged("snapshot", cause).into()
}

/// Walks the slots in order, and checks that a client would find every entry.
struct SlotWalk {
    slot_size: usize,
    index: Option<FenceIndex>,
    position: u64,
    last: Option<KeyHash>,
    entries: u64,
    /// The first fault. A block that fails its hash explains it better, so the walk goes on.
    fault: Option<String>,
}

impl SlotWalk {
    fn visit(&mut self, slots: &[u8]) {
        for slot in slots.chunks(self.slot_size) {
            if let Err(cause) = self.check(slot) {
                self.fault
                    .get_or_insert(format!("slot {}: {cause}", self.position));
            }
            self.position += 1;
        }
    }

    fn check(&mut self, slot: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
        let Some(index) = &self.index else {
            return Ok(data::check_slot(self.position, slot)?);
        };
        for (hash, _) in data::slot_entries(self.position, slot)? {
            if self.last.replace(hash) >= Some(hash) || index.slot_of(hash) != self.position {
                return Err("an entry is not where the index says".into());
            }
            self.entries += 1;
        }
        Ok(())
    }
}

impl Store {
    /// Reads all of `snapshot` from the store itself, past any cache, and checks every hash, every
    /// slot's checksum, and that the index leads to every entry. `progress` gets the bytes done
    /// and the bytes in all.
    pub async fn verify(&self, snapshot: Hash, progress: impl Fn(u64, u64)) -> Result<Verified> {
        let mut report = Verified::default();
        let Some((manifest, _)) = report.note(self.manifest(snapshot).await)? else {
            return Ok(report);
        };
        let hints = report.note(self.hints(snapshot).await)?.unwrap_or_default();
        let blobs = all_blobs(&manifest, &hints);
        report.bytes = blobs
            .iter()
            .fold(0, |sum, blob| blob.bytes.saturating_add(sum));
        let (mut done, total) = (0, report.bytes);
        let mut advance = |blob: Blob| {
            done = blob.bytes.saturating_add(done);
            progress(done, total);
        };
        let mut index = None;
        for &blob in &blobs[manifest.blocks().len()..] {
            let is_index =
                matches!(manifest.contents(), Contents::Keyed { index, .. } if *index == blob);
            let keep = move |kept: &mut Vec<u8>, piece: &[u8]| {
                if is_index {
                    kept.extend_from_slice(piece);
                }
            };
            if let (Some(bytes), true) = (
                report.note(self.scan(blob, 1, Vec::new(), keep).await)?,
                is_index,
            ) {
                index = report
                    .note(FenceIndex::decode(&bytes, manifest.layout()).map_err(Error::from))?;
            }
            advance(blob);
        }
        self.verify_blocks(&manifest, index, &mut report, advance)
            .await?;
        Ok(report)
    }

    async fn verify_blocks(
        &self,
        manifest: &Manifest,
        index: Option<FenceIndex>,
        report: &mut Verified,
        mut advance: impl FnMut(Blob),
    ) -> Result<()> {
        let unit = manifest.layout().slot_size();
        let walk = SlotWalk {
            slot_size: unit as usize,
            index,
            position: 0,
            last: None,
            entries: 0,
            fault: None,
        };
        // After a damaged block the walk is lost, and the rest are checked by their hashes alone.
        let mut walk = Some(walk);
        for blob in block_blobs(manifest) {
            let visit = |walk: &mut Option<SlotWalk>, slots: &[u8]| {
                walk.iter_mut().for_each(|walk| walk.visit(slots))
            };
            walk = report
                .note(self.scan(blob, unit, walk, visit).await)?
                .flatten();
            advance(blob);
        }
        let fault = walk.and_then(|walk| match (manifest.contents(), walk.index) {
            (Contents::Keyed { entries, .. }, Some(_)) if *entries != walk.entries => {
                walk.fault.or(Some(format!(
                    "it holds {} entries, not {entries}",
                    walk.entries
                )))
            }
            _ => walk.fault,
        });
        report
            .problems
            .extend(fault.map(|cause| damaged(cause).to_string()));
        Ok(())
    }
}
