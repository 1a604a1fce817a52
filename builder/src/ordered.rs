//! Entries on disk in the order of their hashes, with all that is needed to size their slots.

use std::{cmp::Reverse, sync::Arc};

use cbpir_core::format::{KeyHash, Role, encode_listed_key};

use crate::{
    Job,
    change::{Change, Changes, changes_from},
    error::Result,
    keyed_source::Values,
    spill::{Extents, Reader, Spill, Writer},
};

/// How many of the largest values are remembered.
const LARGEST: usize = 3;

/// The entries of one table, each key once. They are in sections, so that cores can share the work.
pub(crate) struct Ordered {
    pub(crate) role: Role,
    spill: Spill,
    sections: Vec<Section>,
}

/// One stretch of the hashes.
#[derive(Default)]
pub(crate) struct Section {
    /// The hash, size and payload of each entry.
    pub(crate) entries: Extents,
    /// The room taken by each cluster: the entries with one prefix, which must share a slot.
    pub(crate) clusters: Extents,
    /// The keys that have values, if keys are listed.
    pub(crate) keys: Extents,
    /// The keys that are deleted, likewise.
    pub(crate) deleted_keys: Extents,
    count: u64,
    bytes: u64,
    largest_cluster: u64,
    /// Sizes and keys, largest first.
    largest: Vec<(u64, String)>,
}

pub(crate) struct SectionWriter<'a> {
    role: Role,
    section: Section,
    entries: Writer<'a>,
    clusters: Writer<'a>,
    keys: Writer<'a>,
    deleted_keys: Writer<'a>,
    /// The prefix of the cluster that is being written, and its room so far.
    prefix: u64,
    cluster: u64,
}

impl<'a> SectionWriter<'a> {
    pub(crate) fn new(spill: &'a Spill, role: Role) -> Self {
        Self {
            role,
            section: Section::default(),
            entries: spill.writer(),
            clusters: spill.writer(),
            keys: spill.writer(),
            deleted_keys: spill.writer(),
            prefix: 0,
            cluster: 0,
        }
    }

    /// Adds the next entry. One with no `size` is a deletion.
    pub(crate) fn push(
        &mut self,
        hash: KeyHash,
        size: Option<u64>,
        payload: &[u8],
        listed_key: Option<&str>,
    ) -> Result<()> {
        if hash.prefix() != self.prefix {
            self.end_cluster()?;
            self.prefix = hash.prefix();
        }
        let room = self.role.entry_bytes(size);
        self.cluster += room;
        self.section.bytes += room;
        self.section.count += 1;
        if let Some(key) = listed_key {
            let list = match size {
                Some(_) => &mut self.keys,
                None => &mut self.deleted_keys,
            };
            encode_listed_key(key, &mut list.buffer);
            list.drain()?;
        }
        self.entries.hash(hash);
        self.entries.number(size.map_or(0, |size| size + 1));
        self.entries.counted(payload);
        self.entries.drain()
    }

    /// Remembers the `name` of a value if its `size` is among the largest.
    pub(crate) fn note_size(&mut self, size: u64, name: impl FnOnce() -> String) {
        let largest = &mut self.section.largest;
        if largest.get(LARGEST - 1).is_none_or(|least| size > least.0) {
            largest.push((size, name()));
            largest.sort_by_key(|large| Reverse(large.0));
            largest.truncate(LARGEST);
        }
    }

    pub(crate) fn finish(mut self) -> Result<Section> {
        self.end_cluster()?;
        Ok(Section {
            entries: self.entries.finish()?,
            clusters: self.clusters.finish()?,
            keys: self.keys.finish()?,
            deleted_keys: self.deleted_keys.finish()?,
            ..self.section
        })
    }

    fn end_cluster(&mut self) -> Result<()> {
        let room = std::mem::take(&mut self.cluster);
        if room > 0 {
            self.section.largest_cluster = self.section.largest_cluster.max(room);
            self.clusters.number(room);
        }
        self.clusters.drain()
    }
}

impl Ordered {
    pub(crate) fn of_sections(spill: Spill, role: Role, sections: Vec<Section>) -> Self {
        Self {
            role,
            spill,
            sections,
        }
    }

    /// Keeps `changes`, with their values as the payloads. Either all have their keys, or none has.
    pub(crate) fn collect(job: &Arc<Job>, role: Role, changes: Changes) -> Result<Self> {
        let spill = Spill::new(job)?;
        let mut section = SectionWriter::new(&spill, role);
        for change in changes {
            let Change { hash, value, key } = change?;
            let size = value.as_ref().map(|value| value.len() as u64);
            section.push(hash, size, &value.unwrap_or_default(), key.as_deref())?;
        }
        let sections = vec![section.finish()?];
        Ok(Self::of_sections(spill, role, sections))
    }

    pub(crate) fn job(&self) -> &Job {
        &self.spill.job
    }

    pub(crate) fn count(&self) -> u64 {
        self.sections.iter().map(|section| section.count).sum()
    }

    /// The room that the entries take in slots.
    pub(crate) fn bytes(&self) -> u64 {
        self.sections.iter().map(|section| section.bytes).sum()
    }

    /// The least room that a slot must have.
    pub(crate) fn largest_cluster(&self) -> u64 {
        let each = self.sections.iter().map(|section| section.largest_cluster);
        each.fold(0, u64::max)
    }

    /// The sizes and names of the largest values that were noted.
    pub(crate) fn largest(&self) -> Vec<&(u64, String)> {
        let sections = self.sections.iter();
        let mut largest: Vec<_> = sections.flat_map(|section| &section.largest).collect();
        largest.sort_by_key(|large| Reverse(large.0));
        largest.truncate(LARGEST);
        largest
    }

    /// Reads one stream of every section.
    pub(crate) fn stream(&self, extents: impl Fn(&Section) -> &Extents) -> Reader<'_> {
        self.spill
            .reader(self.sections.iter().flat_map(extents).cloned(), 256 << 10)
    }

    /// Reads the entries back, with their keys if those are listed.
    pub(crate) fn changes<'a>(&'a self, values: &'a dyn Values) -> Changes<'a> {
        let mut entries = self.stream(|section| &section.entries);
        let mut keys = self.stream(|section| &section.keys);
        let mut deleted_keys = self.stream(|section| &section.deleted_keys);
        changes_from(move || {
            let (mut payload, mut key) = (Vec::new(), Vec::new());
            let Some((hash, size)) = next_entry(&mut entries, &mut payload)? else {
                return Ok(None);
            };
            let list = match size {
                Some(_) => &mut keys,
                None => &mut deleted_keys,
            };
            let is_listed = !list.is_done();
            if is_listed {
                list.counted(&mut key)?;
            }
            Ok(Some(Change {
                hash,
                value: size.map(|size| values.read(size, payload)).transpose()?,
                key: is_listed.then(|| String::from_utf8_lossy(&key).into()),
            }))
        })
    }
}

/// The hash and the size of the next of `entries`, whose `payload` it reads too.
pub(crate) fn next_entry(
    entries: &mut Reader,
    payload: &mut Vec<u8>,
) -> Result<Option<(KeyHash, Option<u64>)>> {
    if entries.is_done() {
        return Ok(None);
    }
    let (hash, size) = (entries.hash()?, entries.number()?.checked_sub(1));
    entries.counted(payload)?;
    Ok(Some((hash, size)))
}
