//! Reading a snapshot whole, to check it.

use std::collections::HashMap;

use cbpir_core::{
    Hash,
    format::{Blob, Fences, FormatError, KeyHash, Role, Table},
    msgpack,
};
use serde::Serialize;

use crate::{
    Store,
    error::{Error, Result},
};

/// What [`Verifier::verify`] found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Verified {
    /// The bytes of all the snapshot's blobs.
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
    table: Table,
    role: Role,
    fences: Option<Fences>,
    position: u64,
    last: Option<KeyHash>,
    entries: u64,
    /// The first fault. A block that fails its hash explains it better, so the walk goes on.
    fault: Option<String>,
}

impl SlotWalk {
    fn visit(&mut self, slots: &[u8]) {
        for slot in slots.chunks(self.table.layout.slot_size() as usize) {
            if let Err(cause) = self.check(slot) {
                self.fault
                    .get_or_insert(format!("slot {}: {cause}", self.position));
            }
            self.position += 1;
        }
    }

    fn check(&mut self, slot: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
        let place = self.table.place(self.position);
        let Some(fences) = &self.fences else {
            return Ok(place.payload(slot).map(drop)?);
        };
        for entry in place.entries(self.role, slot)? {
            let is_in_order = self.last < Some(entry.hash);
            self.last = Some(entry.hash);
            if !is_in_order || fences.slot_of(entry.hash) != self.position {
                return Err("an entry is not where the index says".into());
            }
            self.entries += 1;
        }
        Ok(())
    }
}

/// Checks snapshots. A table that several of them share is read once.
pub struct Verifier<'a> {
    store: &'a Store,
    /// The problems of each table so far, by the hash of its whole description.
    tables: HashMap<(Role, Hash), Vec<String>>,
}

impl<'a> Verifier<'a> {
    /// One that has read nothing of `store` yet.
    pub fn new(store: &'a Store) -> Self {
        Self {
            store,
            tables: HashMap::new(),
        }
    }

    /// Reads all of `snapshot` from the store itself, past any cache, and checks every hash, every
    /// slot's checksum and proof, and that the index leads to every entry. `progress` gets the bytes done
    /// and the bytes in all.
    pub async fn verify(
        &mut self,
        snapshot: Hash,
        progress: impl Fn(u64, u64),
    ) -> Result<Verified> {
        let (store, mut report) = (self.store, Verified::default());
        let Some(stored) = report.note(store.snapshot(snapshot).await)? else {
            return Ok(report);
        };
        report
            .problems
            .extend(stored.damage.iter().map(Error::to_string));
        let blobs = stored.manifest.blobs();
        report.bytes = blobs
            .iter()
            .fold(0, |sum, blob| blob.bytes.saturating_add(sum));
        let (mut done, total) = (0, report.bytes);
        let mut advance = |blob: Blob| {
            done = blob.bytes.saturating_add(done);
            progress(done, total);
        };
        for (role, table) in stored.manifest.with_roles() {
            let key = (role, Hash::of(&msgpack::encode(table)));
            if let Some(problems) = self.tables.get(&key) {
                report.problems.extend_from_slice(problems);
                table.blobs().into_iter().for_each(&mut advance);
                continue;
            }
            let before = report.problems.len();
            let fences = store
                .verify_companions(table, &mut report, &mut advance)
                .await?;
            store
                .verify_blocks(role, table, fences, &mut report, &mut advance)
                .await?;
            self.tables.insert(key, report.problems[before..].to_vec());
        }
        Ok(report)
    }
}

impl Store {
    /// Checks all of a table's blobs but its blocks, and returns its index if that is sound.
    async fn verify_companions(
        &self,
        table: &Table,
        report: &mut Verified,
        mut advance: impl FnMut(Blob),
    ) -> Result<Option<Fences>> {
        let mut fences = None;
        for blob in table.blobs().split_off(table.blocks.len()) {
            if let Some(index) = table.index.filter(|index| index.blob == blob) {
                let bytes = self.read_whole(blob).await;
                let slots = table.layout.slots();
                fences = report.note(
                    bytes.and_then(|bytes| Ok(Fences::decode(&bytes, index.coding, slots)?)),
                )?;
            } else {
                report.note(self.check_whole(blob).await)?;
            }
            advance(blob);
        }
        Ok(fences)
    }

    async fn verify_blocks(
        &self,
        role: Role,
        table: &Table,
        fences: Option<Fences>,
        report: &mut Verified,
        mut advance: impl FnMut(Blob),
    ) -> Result<()> {
        let unit = table.layout.slot_size();
        let walk = SlotWalk {
            table: table.clone(),
            role,
            fences,
            position: 0,
            last: None,
            entries: 0,
            fault: None,
        };
        // After a damaged block the walk is lost, and the rest are checked by their hashes alone.
        let mut walk = Some(walk);
        for blob in table.block_blobs() {
            let visit = |walk: &mut Option<SlotWalk>, slots: &[u8]| {
                walk.iter_mut().for_each(|walk| walk.visit(slots))
            };
            walk = report
                .note(self.scan(blob, unit, walk, visit).await)?
                .flatten();
            advance(blob);
        }
        let fault = walk.and_then(|walk| {
            let (found, stated) = (walk.entries, table.entries);
            let is_miscounted = walk.fences.is_some() && found != stated;
            walk.fault
                .or(is_miscounted.then(|| format!("it holds {found} entries, not {stated}")))
        });
        report
            .problems
            .extend(fault.map(|cause| damaged(cause).to_string()));
        Ok(())
    }
}
