//! Reads a stored table back, on a thread that may block. All that it reads is checked.

use std::{fmt::Display, iter, ops::Range};

use bytes::Bytes;
use cbpir_core::format::{
    Blob, Contents, Entry, Fences, FormatError, KeyHash, KeyRule, Manifest, Role, SlotPlace, Table,
};
use cbpir_store::{Error as StoreError, Store};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    runtime::Handle,
    sync::{mpsc, oneshot},
};

use crate::{
    change::{Change, Changes, changes_from, over},
    error::{Error, Result},
};

/// The single slots that are on their way at once. From S3, each takes a round trip.
const SLOTS_AT_ONCE: usize = 32;
/// Fewer are, if they would take more memory than this.
const BYTES_AT_ONCE: u64 = 32 << 20;

/// The tables of one snapshot.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) manifest: Manifest,
    store: Store,
    runtime: Handle,
}

/// Bytes that a task reads from the store ahead of their use.
struct Pieces {
    pieces: mpsc::Receiver<Bytes>,
    outcome: Option<oneshot::Receiver<Result<(), StoreError>>>,
    current: Bytes,
}

impl Pieces {
    /// Whether there are more bytes. Only at their end is it known that all matched their hashes.
    fn has_more(&mut self) -> Result<bool> {
        while self.current.is_empty() {
            let Some(piece) = self.pieces.blocking_recv() else {
                if let Some(outcome) = self.outcome.take() {
                    outcome.blocking_recv().map_err(|_| Error::Cancelled)??;
                }
                return Ok(false);
            };
            self.current = piece;
        }
        Ok(true)
    }

    fn take(&mut self, bytes: usize) -> Result<Bytes> {
        if self.has_more()? && self.current.len() >= bytes {
            return Ok(self.current.split_to(bytes));
        }
        let mut joined = Vec::new();
        while joined.len() < bytes {
            if !self.has_more()? {
                return Err(damaged("a blob ends too soon"));
            }
            let part = self.current.len().min(bytes - joined.len());
            joined.extend_from_slice(&self.current.split_to(part));
        }
        Ok(joined.into())
    }

    /// The next key of a key list. The builder lists keys in the order of their entries.
    fn key(&mut self, rule: KeyRule, hash: KeyHash) -> Result<String> {
        let mut number = self.take(1)?.to_vec();
        while number.len() < 10 && number[number.len() - 1] >= 0x80 {
            number.push(self.take(1)?[0]);
        }
        let length = leb128::read::unsigned(&mut &number[..]).map_err(damaged)?;
        let key = String::from_utf8(self.take(length as usize)?.into());
        key.ok()
            .filter(|key| rule.hash(key) == hash)
            .ok_or_else(|| damaged("its key list does not match its entries"))
    }
}

fn damaged(cause: impl Display) -> Error {
    let cause = format_args!("{cause}; `cbpir verify` says how to mend it");
    FormatError::damaged("snapshot", cause).into()
}

impl Stored {
    /// Call it on the runtime that is to do the reading.
    pub(crate) fn new(store: &Store, manifest: Manifest) -> Self {
        Self {
            manifest,
            store: store.clone(),
            runtime: Handle::current(),
        }
    }

    /// Whether it publishes its keys.
    pub(crate) fn lists_keys(&self) -> bool {
        self.manifest.base().key_list.is_some()
    }

    /// All that has changed since the base was built.
    pub(crate) fn changes(&self) -> Changes<'static> {
        let tables = self.manifest.with_roles();
        let each = tables.filter(|(role, _)| *role == Role::Changes);
        each.map(|(role, table)| self.entries(role, table))
            .reduce(over)
            .unwrap_or_else(|| Box::new(iter::empty()))
    }

    /// The entries of a base that has keys.
    pub(crate) fn base_entries(&self) -> Changes<'static> {
        self.entries(Role::Base, self.manifest.base())
    }

    /// The slots of the base in order, without their checksums.
    pub(crate) fn base_payloads(&self) -> impl Iterator<Item = Result<Bytes>> + use<> {
        self.slots(self.manifest.base()).map(|next| {
            let (place, slot) = next?;
            Ok(slot.slice_ref(place.payload(&slot).map_err(damaged)?))
        })
    }

    /// Prepares to look up some of these `hashes`, which ascend, in a base that has keys.
    pub(crate) fn search_base(
        &self,
        hashes: impl Iterator<Item = Result<KeyHash>>,
    ) -> Result<BaseSearch> {
        let base = self.manifest.base().clone();
        let index = base.index.ok_or_else(|| damaged("it has no index"))?;
        let bytes = self.runtime.block_on(self.store.read_whole(index.blob))?;
        let fences = Fences::decode(&bytes, index.coding, base.layout.slots())?;
        let mut positions = Vec::new();
        for hash in hashes {
            let position = fences.slot_of(hash?);
            if positions.last() != Some(&position) {
                positions.push(position);
            }
        }
        let (layout, wanted) = (base.layout, positions.clone());
        let slots = self.read_ahead(move |store, to| async move {
            let read = |position: u64| {
                let block = base.blocks[(position / layout.block_slots()) as usize];
                let start = position % layout.block_slots() * layout.slot_size();
                store.read_blob(block, start..start + layout.slot_size())
            };
            let at_once = SLOTS_AT_ONCE.min((BYTES_AT_ONCE / layout.slot_size()) as usize + 1);
            let mut slots = stream::iter(wanted).map(read).buffered(at_once);
            while let Some(slot) = slots.try_next().await? {
                to.send(slot).await.map_err(|_| StoreError::Cancelled)?;
            }
            Ok(())
        });
        Ok(BaseSearch {
            fences,
            positions: positions.into_iter(),
            slots,
            base: self.manifest.base().clone(),
            position: None,
            slot: Bytes::new(),
            entries: Vec::new(),
        })
    }

    fn entries(&self, role: Role, table: &Table) -> Changes<'static> {
        let mut slots = self.slots(table);
        let list = |blob: Option<Blob>| blob.map(|blob| self.blobs(vec![blob], 1));
        let mut lists = [list(table.key_list), list(table.deleted_keys)];
        let rule = match *self.manifest.contents() {
            Contents::Keyed { key_rule, .. } => Some(key_rule),
            Contents::Records { .. } => None,
        };
        let (mut waiting, mut last) = (Vec::<Change>::new().into_iter(), None);
        changes_from(move || {
            loop {
                if let Some(mut change) = waiting.next() {
                    if last.replace(change.hash) >= Some(change.hash) {
                        return Err(damaged("its entries are out of order"));
                    }
                    let list = &mut lists[usize::from(change.value.is_none())];
                    if let (Some(list), Some(rule)) = (list, rule) {
                        change.key = Some(list.key(rule, change.hash)?);
                    }
                    return Ok(Some(change));
                }
                let Some((place, slot)) = slots.next().transpose()? else {
                    for list in lists.iter_mut().flatten() {
                        if list.has_more()? {
                            return Err(damaged("it lists more keys than it has"));
                        }
                    }
                    return Ok(None);
                };
                waiting = changes_in(role, place, &slot)?.into_iter();
            }
        })
    }

    fn slots(&self, table: &Table) -> impl Iterator<Item = Result<(SlotPlace, Bytes)>> + use<> {
        let (slot_size, table) = (table.layout.slot_size(), table.clone());
        let mut pieces = self.blobs(table.block_blobs(), slot_size);
        (0..).map_while(move |position| match pieces.has_more() {
            Ok(true) => Some(
                pieces
                    .take(slot_size as usize)
                    .map(|it| (table.place(position), it)),
            ),
            Ok(false) => None,
            Err(error) => Some(Err(error)),
        })
    }

    fn blobs(&self, blobs: Vec<Blob>, unit: u64) -> Pieces {
        self.read_ahead(move |store, to| async move {
            for blob in blobs {
                store.send_pieces(blob, unit, &to).await?;
            }
            Ok(())
        })
    }

    /// The task ends when nobody takes its pieces any more.
    fn read_ahead<F>(&self, read: impl FnOnce(Store, mpsc::Sender<Bytes>) -> F) -> Pieces
    where
        F: Future<Output = Result<(), StoreError>> + Send + 'static,
    {
        let ((to, pieces), (tell, outcome)) = (mpsc::channel(2), oneshot::channel());
        let reading = read(self.store.clone(), to);
        self.runtime
            .spawn(async move { drop(tell.send(reading.await)) });
        Pieces {
            pieces,
            outcome: Some(outcome),
            current: Bytes::new(),
        }
    }
}

fn changes_in(role: Role, place: SlotPlace, slot: &Bytes) -> Result<Vec<Change>> {
    let entries = place.entries(role, slot).map_err(damaged)?;
    let changes = entries.into_iter().map(|entry| Change {
        hash: entry.hash,
        value: entry.value.map(|value| slot.slice_ref(value)),
        key: None,
    });
    Ok(changes.collect())
}

/// Looks keys up in a base, and reads only the slots that they would be in.
pub(crate) struct BaseSearch {
    fences: Fences,
    /// The slots that are still to come.
    positions: std::vec::IntoIter<u64>,
    slots: Pieces,
    base: Table,
    /// The slot that came last, and where its values are.
    position: Option<u64>,
    slot: Bytes,
    entries: Vec<(KeyHash, Range<usize>)>,
}

impl BaseSearch {
    /// The value under `hash`, which is one of those that were announced, and comes in their order.
    pub(crate) fn value_of(&mut self, hash: KeyHash) -> Result<Option<Bytes>> {
        let wanted = self.fences.slot_of(hash);
        while self.position != Some(wanted) {
            self.slot = self.slots.take(self.base.layout.slot_size() as usize)?;
            self.position = self.positions.next();
            if self.position == Some(wanted) {
                self.entries = values_in(self.base.place(wanted), &self.slot)?;
            }
        }
        let found = self.entries.binary_search_by_key(&hash, |entry| entry.0);
        Ok((found.ok()).map(|at| self.slot.slice(self.entries[at].1.clone())))
    }
}

/// Where each value is in a `slot` of a base. Of hundreds, a search mostly wants one, so none is taken out.
fn values_in(place: SlotPlace, slot: &[u8]) -> Result<Vec<(KeyHash, Range<usize>)>> {
    let entries = place.entries(Role::Base, slot).map_err(damaged)?;
    let values = entries.into_iter().filter_map(|Entry { hash, value }| {
        let start = value?.as_ptr().addr() - slot.as_ptr().addr();
        Some((hash, start..start + value?.len()))
    });
    Ok(values.collect())
}
