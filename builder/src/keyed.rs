//! Packs keyed entries: sorts them by hash, sizes the slots, and writes blocks, index and key list.

use std::{
    cmp::Reverse,
    io::Write,
    sync::atomic::{AtomicU64, Ordering},
};

use bytesize::ByteSize;
use cbpir_core::{
    Layout,
    format::{
        CHECKSUM_BYTES, FenceWriter, KeyHash, KeyRule, choose_layout, encode_entry_head,
        entry_bytes,
    },
};
use rayon::prelude::*;

use super::{
    Duplicates, Job,
    keyed_source::KeyedSource,
    merge::{LARGEST, Merger, Section},
    slots::{Filled, Outlet, SlotWriter, send},
    sort::{SECTIONS, sort},
    spill::{Extents, Reader, Spill},
};
use crate::{
    Stage,
    error::{Error, Result},
};

/// Values above this make slots larger than they would otherwise be, by enough to mention.
const LARGE_VALUE: u64 = 64 << 10;

/// The entries of an input on disk, in the order of their hashes.
pub(crate) struct Sorted<'a> {
    job: &'a Job,
    source: &'a dyn KeyedSource,
    spill: Spill<'a>,
    sections: Vec<Section>,
}

impl<'a> Sorted<'a> {
    pub(crate) fn new(job: &'a Job, rule: KeyRule, source: &'a dyn KeyedSource) -> Result<Self> {
        let (from, spill) = (&Spill::new(job)?, Spill::new(job)?);
        let runs = &sort(job, rule, source, from)?;
        let merger = Merger {
            job,
            rule,
            source,
            from,
            runs,
            to: &spill,
        };
        let merged = AtomicU64::new(0);
        let merge = |number| {
            let section = merger.section(number)?;
            let merged = merged.fetch_add(1, Ordering::Relaxed) + 1;
            job.report(
                Stage::Sort,
                from.length() * merged / SECTIONS as u64,
                Some(from.length()),
            )?;
            Ok(section)
        };
        let sections = (0..SECTIONS)
            .into_par_iter()
            .map(merge)
            .collect::<Result<_>>()?;
        let sorted = Self {
            job,
            source,
            spill,
            sections,
        };
        sorted.check_keys()?;
        Ok(sorted)
    }

    pub(crate) fn count(&self) -> u64 {
        self.sum(|section| section.count)
    }

    fn sum(&self, figure: impl Fn(&Section) -> u64) -> u64 {
        self.sections.iter().map(figure).sum()
    }

    fn stream(&self, extents: impl Fn(&Section) -> &Extents) -> Reader<'_> {
        self.spill
            .reader(self.sections.iter().flat_map(extents).cloned(), 256 << 10)
    }

    /// Fails if there are no keys, or if one has two values and the options do not settle that.
    fn check_keys(&self) -> Result<()> {
        if self.count() == 0 {
            // The notes say what was left out, which may be why.
            let cause = [vec!["it has no entries".into()], self.job.notes.take()].concat();
            return Err(Error::input(self.source, cause.join("; ")));
        }
        let repeats = self.sum(|section| section.repeats);
        let clashes = self.sections.iter().flat_map(|section| &section.clash);
        if let Some(clash) = clashes.min_by_key(|clash| clash.repeat.line) {
            return Err(clash.to_error(self.source, repeats));
        }
        if repeats > 0 {
            let fate = match self.job.options.duplicates {
                Duplicates::All => "joined",
                _ => "dropped",
            };
            let case = format_args!("{repeats} {fate}");
            self.job.note("duplicate keys", case);
        }
        Ok(())
    }

    /// The slots that [`Sorted::pack`] would fill if they had `slot_size` bytes.
    fn count_slots(&self, slot_size: u64) -> Result<u64> {
        let mut clusters = self.stream(|section| &section.clusters);
        let (mut slots, mut room) = (0, 0);
        while !clusters.is_done() {
            let cluster = clusters.number()?;
            if cluster > room {
                (slots, room) = (slots + 1, slot_size - CHECKSUM_BYTES);
            }
            room -= cluster;
        }
        Ok(slots)
    }

    fn layout(&self) -> Result<Layout> {
        let bytes = self.sum(|section| section.bytes);
        let needed = self
            .sections
            .iter()
            .map(|section| section.largest_cluster)
            .fold(0, u64::max);
        let mut largest: Vec<_> = self
            .sections
            .iter()
            .flat_map(|section| &section.largest)
            .collect();
        largest.sort_by_key(|large| Reverse(large.0));
        let named = largest
            .iter()
            .take(LARGEST)
            .map(|(size, key)| format!("{key} ({})", ByteSize(*size)));
        let named = named.collect::<Vec<_>>().join(", ");
        let options = &self.job.options;
        let slots = |size| self.count_slots(size);
        let layout = choose_layout(bytes, needed, slots, options.slot_size, options.block_slots)?;
        let mean = bytes / self.sum(|section| section.count);
        if needed > LARGE_VALUE.max(4 * mean) {
            let (slot, mean) = (ByteSize(layout.slot_size()), ByteSize(mean));
            self.job.note(
                "a few large values make every lookup expensive",
                format_args!(
                    "each fetches {slot}, for an average entry of {mean}. The largest are {named}; \
                     --max-value-size with --skip-bad-rows leaves such values out"
                ),
            );
        }
        Ok(layout)
    }

    /// Sends the blocks to `out`, then the index, then any key list.
    pub(crate) fn pack(&self, out: &Outlet) -> Result<Filled> {
        let (job, layout) = (self.job, self.layout()?);
        let failed = |cause| job.stage_failed(cause);
        let mut slots = SlotWriter::new(job, out, layout)?;
        let mut fences = FenceWriter::new(self.count(), layout.slots());
        let mut entries = self.stream(|section| &section.entries);
        let mut clusters = self.stream(|section| &section.clusters);
        let (mut head, mut payload) = (Vec::new(), Vec::new());
        let (mut cluster_left, mut previous) = (0, KeyHash(0));
        while !entries.is_done() {
            let (hash, size) = (entries.hash()?, entries.number()?);
            entries.counted(&mut payload)?;
            if cluster_left == 0 {
                cluster_left = clusters.number()?;
                if cluster_left > slots.room() {
                    slots.end_slot()?;
                    fences.push(previous, hash);
                }
            }
            previous = hash;
            cluster_left -= entry_bytes(size);
            head.clear();
            encode_entry_head(hash, size, &mut head);
            slots.put(&head)?;
            self.source.write_value(size, &payload, &mut slots)?;
        }
        slots.end_slot()?;
        let mut index = job.stage()?;
        index.file.write_all(&fences.finish()).map_err(failed)?;
        send(out, index)?;
        if job.options.list_keys {
            let list = job.stage()?;
            self.stream(|section| &section.keys)
                .copy_to(&list.file)
                .map_err(failed)?;
            send(out, list)?;
        }
        Ok(Filled {
            layout,
            entries: self.sum(|section| section.count),
            data_bytes: self.sum(|section| section.bytes),
        })
    }
}
