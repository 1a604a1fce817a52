//! Packs keyed entries: sizes the slots, and writes blocks, index and key lists.

use std::io::Write;

use bytesize::ByteSize;
use cbpir_core::{
    Layout,
    format::{BuiltWith, FenceWriter, KeyHash, Role, choose_layout},
};

use crate::{
    error::Result,
    keyed_source::Values,
    ordered::{Ordered, next_entry},
    slots::{Filled, Outlet, SlotWriter, send},
};

/// Values above this make slots larger than they would otherwise be, by enough to mention.
const LARGE_VALUE: u64 = 64 << 10;

impl Ordered {
    /// Sends the blocks to `out`, then the index. If it `lists_keys`, those with values follow, and
    /// in a table of changes then the deleted ones.
    pub(crate) fn pack(
        &self,
        values: &dyn Values,
        options: &BuiltWith,
        lists_keys: bool,
        out: &Outlet,
    ) -> Result<Filled> {
        let (job, layout) = (self.job(), self.layout(options)?);
        let failed = |cause| job.stage_failed(cause);
        let mut slots = SlotWriter::new(job, out, layout, options)?;
        let mut fences = FenceWriter::new(self.count(), layout.slots());
        let mut entries = self.stream(|section| &section.entries);
        let mut clusters = self.stream(|section| &section.clusters);
        let (mut head, mut payload) = (Vec::new(), Vec::new());
        let (mut cluster_left, mut previous) = (0, KeyHash(0));
        while let Some((hash, size)) = next_entry(&mut entries, &mut payload)? {
            if cluster_left == 0 {
                cluster_left = clusters.number()?;
                if cluster_left > slots.room() {
                    slots.end_slot()?;
                    fences.push(previous, hash);
                }
            }
            previous = hash;
            cluster_left -= self.role.entry_bytes(size);
            head.clear();
            self.role.encode_head(hash, size, &mut head);
            slots.put(&head)?;
            if let Some(size) = size {
                values.write(size, &payload, &mut slots)?;
            }
        }
        let filled = slots.finish(self.count(), self.bytes())?;
        let mut index = job.stage()?;
        index.file.write_all(&fences.finish()).map_err(failed)?;
        send(out, index)?;
        let keys = Some(self.stream(|section| &section.keys));
        let deleted_keys =
            (self.role == Role::Changes).then(|| self.stream(|section| &section.deleted_keys));
        for mut keys in keys.into_iter().chain(deleted_keys).filter(|_| lists_keys) {
            let list = job.stage()?;
            keys.copy_to(&list.file).map_err(failed)?;
            send(out, list)?;
        }
        Ok(filled)
    }

    /// The slots that [`Ordered::pack`] would fill if each had `full_room`. Even a table whose
    /// every key was deleted has one.
    fn count_slots(&self, full_room: u64) -> Result<u64> {
        let mut clusters = self.stream(|section| &section.clusters);
        let (mut slots, mut room) = (1, full_room);
        while !clusters.is_done() {
            let cluster = clusters.number()?;
            if cluster > room {
                (slots, room) = (slots + 1, full_room);
            }
            room -= cluster;
        }
        Ok(slots)
    }

    fn layout(&self, options: &BuiltWith) -> Result<Layout> {
        let (bytes, needed) = (self.bytes().max(1), self.largest_cluster());
        let slots = |room| self.count_slots(room);
        let layout = choose_layout(bytes, needed, slots, options)?;
        let (mean, largest) = (bytes / self.count().max(1), self.largest());
        if needed > LARGE_VALUE.max(4 * mean) && !largest.is_empty() {
            let named = largest
                .iter()
                .map(|(size, key)| format!("{key} ({})", ByteSize(*size)));
            let named = named.collect::<Vec<_>>().join(", ");
            let (slot, mean) = (ByteSize(layout.slot_size()), ByteSize(mean));
            self.job().note(
                "a few large values make every lookup expensive",
                format_args!(
                    "each fetches {slot}, for an average entry of {mean}. The largest are {named}; \
                     --max-value-size with --skip-bad-rows leaves such values out"
                ),
            );
        }
        Ok(layout)
    }
}
