//! Gets indexes, key lists, prepared downloads and whole tables: from memory, from the host's
//! cache, or else from the operator. Each is checked against its hash wherever it comes from.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;

use super::{
    error::Error,
    host::{Draft, Host, Method, Party, Reply, Request},
    link::{Link, RETRIES},
    progress::Stage,
    snapshot::Snapshot,
};
use crate::{
    Hash,
    format::{Blob, Contents, Fences, LocateError, decode_key_list, memory_of_key_list},
    plan::PlanError,
};

/// A download goes in requests of this size, so that an interruption loses little.
const RANGE_BYTES: u64 = 4 << 20;

/// What a client has checked already. A blob outlives its snapshot here if the next one has it too.
#[derive(Default)]
pub(super) struct Downloads {
    checked: HashMap<Blob, Bytes>,
    /// Indexes by their blob's hash and their table's slots.
    fences: HashMap<(Hash, u64), Fences>,
    /// The bytes that came over the network since [`Downloads::take_fetched_bytes`].
    fetched_bytes: u64,
}

impl Downloads {
    /// Forgets what no served snapshot has.
    pub(super) fn keep_only(&mut self, snapshot: &Snapshot) {
        let is_served = |hash: &Hash| snapshot.served.binary_search(hash).is_ok();
        self.checked.retain(|blob, _| is_served(&blob.hash));
        self.fences.retain(|(hash, _), _| is_served(hash));
    }

    pub(super) fn take_fetched_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.fetched_bytes)
    }

    /// The index of each table that has one, in order.
    pub(super) async fn fences<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
    ) -> Result<Vec<Fences>, Error> {
        let mut all = Vec::new();
        for table in snapshot.manifest.tables() {
            let Some(index) = table.index else { continue };
            let slots = table.layout.slots();
            let fences = match self.fences.get(&(index.blob.hash, slots)) {
                Some(fences) => fences.clone(),
                None => {
                    let bytes = self.get(link, snapshot, index.blob).await?;
                    Fences::decode(&bytes, index.coding, slots).map_err(Error::protocol)?
                }
            };
            self.fences.insert((index.blob.hash, slots), fences.clone());
            all.push(fences);
        }
        Ok(all)
    }

    /// Every key in order, if every table lists its own.
    pub(super) async fn keys<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
    ) -> Result<Option<Vec<String>>, Error> {
        let Contents::Keyed { key_rule, .. } = *snapshot.manifest.contents() else {
            return Err(LocateError::NoKeys.into());
        };
        let (mut keys, mut memory) = (Vec::<String>::new(), 0);
        for table in snapshot.manifest.tables().iter().rev() {
            let Some(list) = table.key_list else {
                return Ok(None);
            };
            let set = self.key_list(link, snapshot, list, &mut memory).await?;
            let deleted = match table.deleted_keys {
                Some(list) => self.key_list(link, snapshot, list, &mut memory).await?,
                None => Vec::new(),
            };
            if keys.is_empty() {
                keys = set;
                continue;
            }
            let changed: HashSet<_> = set
                .iter()
                .chain(&deleted)
                .map(|key| key_rule.hash(key))
                .collect();
            keys.retain(|key| !changed.contains(&key_rule.hash(key)));
            keys.extend(set);
        }
        keys.sort();
        Ok(Some(keys))
    }

    /// Adds what the keys take to `memory`, and makes them only if the sum is within the client's limit.
    async fn key_list<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
        list: Blob,
        memory: &mut u64,
    ) -> Result<Vec<String>, Error> {
        let bytes = self.get(link, snapshot, list).await?;
        *memory = memory.saturating_add(memory_of_key_list(&bytes).map_err(Error::protocol)?);
        PlanError::check_bytes("memory for the keys", *memory, link.options.max_bytes)?;
        decode_key_list(&bytes).map_err(Error::protocol)
    }

    pub(super) async fn get<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
        blob: Blob,
    ) -> Result<Bytes, Error> {
        Ok(self.get_all(link, snapshot, &[blob]).await?.remove(0))
    }

    /// The bytes of each of `blobs`, which count as one download.
    pub(super) async fn get_all<H: Host>(
        &mut self,
        link: &Link<H>,
        snapshot: &Snapshot,
        blobs: &[Blob],
    ) -> Result<Vec<Bytes>, Error> {
        let total = blobs
            .iter()
            .fold(0, |sum, blob| blob.bytes.saturating_add(sum));
        PlanError::check_bytes("traffic on this client", total, link.options.max_bytes)?;
        let (mut all, mut before) = (Vec::with_capacity(blobs.len()), 0);
        for &blob in blobs {
            let bytes = match self.checked.get(&blob) {
                Some(bytes) => bytes.clone(),
                None => {
                    let fetch = Fetch {
                        link,
                        snapshot,
                        blob,
                        before,
                        total,
                    };
                    fetch.run(&mut self.fetched_bytes).await?
                }
            };
            self.checked.insert(blob, bytes.clone());
            all.push(bytes);
            before += blob.bytes;
        }
        Ok(all)
    }
}

/// The way of one blob from the cache or the network.
struct Fetch<'a, H> {
    link: &'a Link<H>,
    snapshot: &'a Snapshot,
    blob: Blob,
    /// The bytes of the download that come before this blob, and those in all.
    before: u64,
    total: u64,
}

impl<H: Host> Fetch<'_, H> {
    async fn run(&self, fetched_bytes: &mut u64) -> Result<Bytes, Error> {
        if let Some(bytes) = self.cached().await? {
            return Ok(bytes);
        }
        let mut draft = self
            .link
            .host
            .draft_blob(self.snapshot.store, &self.blob)
            .await?;
        // Whoever this one had to wait for may have finished it.
        if let Some(bytes) = self.cached().await? {
            return Ok(bytes);
        }
        loop {
            let resumed = draft.length()?.min(self.blob.bytes);
            for start in (resumed..self.blob.bytes).step_by(RANGE_BYTES as usize) {
                let bytes = self.range_from(start).await?;
                draft.append(&bytes)?;
                *fetched_bytes += bytes.len() as u64;
            }
            if let Some(bytes) = self.if_right(draft.contents()?).await? {
                draft.keep()?;
                return Ok(bytes);
            }
            draft.clear()?;
            // What was resumed may have been the fault, so that is fetched once more.
            if resumed == 0 {
                return Err(Error::protocol("a download does not match its hash"));
            }
        }
    }

    async fn cached(&self) -> Result<Option<Bytes>, Error> {
        match self
            .link
            .host
            .read_blob(self.snapshot.store, &self.blob)
            .await?
        {
            Some(bytes) => self.if_right(bytes).await,
            None => Ok(None),
        }
    }

    async fn if_right(&self, bytes: Bytes) -> Result<Option<Bytes>, Error> {
        let blob = self.blob;
        self.link
            .host
            .compute(move || (Blob::of(&bytes) == blob).then_some(bytes))
            .await
    }

    async fn range_from(&self, start: u64) -> Result<Bytes, Error> {
        let end = self.blob.bytes.min(start + RANGE_BYTES);
        let path = format!("v1/blobs/{}", self.blob.hash);
        let request = Request::new(Party::Main, Method::Get, path, end - start)
            .with_header("range", format!("bytes={start}-{}", end - 1));
        let (_, Reply { body: bytes, .. }) = self.link.send_when_admitted(request, RETRIES).await?;
        if bytes.len() as u64 != end - start {
            return Err(Error::protocol("a download has the wrong size"));
        }
        self.link
            .report(Stage::Setup, self.before + end, self.total);
        Ok(bytes)
    }
}
