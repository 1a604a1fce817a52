//! Packs a base and its changes into the new base that a build of the same entries would give.

use std::{io::Write, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use cbpir_core::format::{BuiltWith, Contents, Role};

use crate::{
    Job, Stage,
    change::over,
    error::{Error, Result},
    keyed_source::Inline,
    ordered::Ordered,
    records,
    slots::{Filled, Outlet},
    stored::Stored,
};

/// The base of `stored` with `changes` laid over it.
pub(super) struct Compaction {
    pub(super) job: Arc<Job>,
    pub(super) stored: Stored,
    pub(super) changes: Ordered,
    /// What the new base holds, and how it is built.
    pub(super) contents: Contents,
    pub(super) options: BuiltWith,
}

impl Compaction {
    pub(super) fn pack(&self, out: &Outlet) -> Result<Filled> {
        match self.contents {
            Contents::Keyed { .. } => self.pack_entries(out),
            Contents::Records { count, record_size } => self.pack_records(count, record_size, out),
        }
    }

    fn pack_entries(&self, out: &Outlet) -> Result<Filled> {
        let base = self.stored.manifest.base();
        let (bytes, mean) = (
            base.layout.bytes(),
            base.layout.bytes() / base.entries.max(1),
        );
        let merged = over(self.changes.changes(&Inline), self.stored.base_entries());
        let kept = (0..).zip(merged).filter_map(|(number, change)| {
            if number % 4096 == 0 {
                let done = bytes.min(number * mean);
                if let Err(error) = self.job.report(Stage::Read, done, Some(bytes)) {
                    return Some(Err(error));
                }
            }
            let is_deleted = change.as_ref().is_ok_and(|change| change.value.is_none());
            (!is_deleted).then_some(change)
        });
        let all = Ordered::collect(&self.job, Role::Base, Box::new(kept))?;
        all.pack(&Inline, &self.options, self.stored.lists_keys(), out)
    }

    fn pack_records(&self, count: u64, record_size: u64, out: &Outlet) -> Result<Filled> {
        // Changes come in the order of their hashes, so they wait in a file until their numbers come up.
        let (job, failed) = (&self.job, |cause| self.job.temp_failed(cause));
        let (file, mut places) = (job.temp_file()?, Vec::new());
        let mut writer = std::io::BufWriter::new(&file);
        for (place, change) in (0u64..).zip(self.changes.changes(&Inline)) {
            let change = change?;
            let record = change.value.filter(|it| it.len() as u64 == record_size);
            writer
                .write_all(&record.ok_or_else(misfit)?)
                .map_err(failed)?;
            places.push((change.hash.record(), place));
        }
        writer.flush().map_err(failed)?;
        places.sort_unstable_by(|a, b| b.cmp(a));

        let base = self.stored.manifest.base();
        let per_slot = base.records_per_slot(record_size);
        let (mut payloads, mut payload) = (self.stored.base_payloads(), Bytes::new());
        let (mut place, mut in_slot) = (None, per_slot);
        let mut pieces = |index, offset, piece: &mut [u8]| {
            if offset == 0 {
                in_slot += 1;
                if in_slot >= per_slot && index < base.entries {
                    (payload, in_slot) = (payloads.next().ok_or_else(misfit)??, 0);
                }
                place = places.pop_if(|next| next.0 == index).map(|next| next.1);
            }
            match place {
                Some(place) => {
                    (file.read_exact_at(piece, place * record_size + offset)).map_err(failed)
                }
                None if index < base.entries => {
                    let start = (in_slot * record_size + offset) as usize;
                    piece.copy_from_slice(&payload[start..start + piece.len()]);
                    Ok(())
                }
                None => Err(misfit()),
            }
        };
        let filled = records::pack(job, &self.options, out, count, record_size, &mut pieces)?;
        // The last block's hash is checked only when the reading has ended.
        payloads.try_for_each(|payload| payload.map(drop))?;
        Ok(filled)
    }
}

fn misfit() -> Error {
    let cause = "its changes do not fit its records";
    cbpir_core::format::FormatError::damaged("snapshot", cause).into()
}
