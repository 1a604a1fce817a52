//! The first half of the sort: batches of entries are hashed, sorted and spilled as runs.
//!
//! Each run is cut by the top bits of the hash into sections, so that the sections can be merged
//! on different cores.

use std::{
    sync::mpsc::{SyncSender, sync_channel},
    thread,
};

use cbpir_core::format::KeyHash;
use rayon::prelude::*;

use super::{
    Job,
    keyed_source::{Entry, KeyedSource},
    source::Kind,
    spill::{Extents, Spill},
};
use crate::error::{Error, Result};

pub(super) const SECTIONS: usize = 64;
/// The memory of a batch while it is sorted. Tests use less, so that small inputs make many runs.
pub(super) const BATCH_BYTES: usize = if cfg!(test) { 16 << 10 } else { 48 << 20 };
/// One reader cannot keep more threads busy, and each takes a batch of memory.
const MAX_THREADS: usize = 6;

/// The sections of one sorted batch.
pub(super) type Run = Vec<Extents>;

/// Where an entry ends in its batch.
#[derive(Clone, Copy, Default)]
struct Mark {
    line: u64,
    size: u64,
    key_end: u32,
    payload_end: u32,
}

#[derive(Default)]
struct Batch {
    number: usize,
    keys: String,
    payloads: Vec<u8>,
    marks: Vec<Mark>,
}

impl Batch {
    fn bytes(&self) -> usize {
        let each = size_of::<Mark>() + size_of::<(KeyHash, usize)>();
        self.keys.len() + self.payloads.len() + self.marks.len() * each
    }

    fn entry(&self, at: usize) -> Entry<'_> {
        let start = at
            .checked_sub(1)
            .map_or(Mark::default(), |before| self.marks[before]);
        let end = self.marks[at];
        Entry {
            line: end.line,
            key: &self.keys[start.key_end as usize..end.key_end as usize],
            size: end.size,
            payload: &self.payloads[start.payload_end as usize..end.payload_end as usize],
        }
    }

    fn spill(&self, kind: Kind, spill: &Spill) -> Result<Run> {
        let hashes = (0..self.marks.len()).map(|at| kind.hash(self.entry(at).key));
        spill_run(hashes, |at| self.entry(at), spill)
    }
}

/// Writes some entries in the order of their `hashes`. `entry` gives each by its place among those.
pub(super) fn spill_run<'a>(
    hashes: impl Iterator<Item = KeyHash>,
    entry: impl Fn(usize) -> Entry<'a>,
    spill: &Spill,
) -> Result<Run> {
    let mut order: Vec<(_, usize)> = hashes.zip(0..).collect();
    order.sort_unstable();
    let section_of = |hash: KeyHash| (hash.prefix() >> (64 - SECTIONS.ilog2())) as usize;
    let (mut run, mut writer) = (vec![Extents::new(); SECTIONS], spill.writer());
    for section in order.chunk_by(|a, b| section_of(a.0) == section_of(b.0)) {
        for &(hash, at) in section {
            let entry = entry(at);
            writer.hash(hash);
            writer.number(entry.line);
            writer.number(entry.size);
            writer.counted(entry.key.as_bytes());
            writer.counted(entry.payload);
            writer.drain()?;
        }
        run[section_of(section[0].0)] = writer.finish()?;
    }
    Ok(run)
}

/// Gathers entries, and hands each full batch to the threads that sort.
struct Batcher {
    batch: Batch,
    batches: SyncSender<Batch>,
}

impl Batcher {
    fn add(&mut self, entry: Entry) -> Result<()> {
        let batch = &mut self.batch;
        batch.keys.push_str(entry.key);
        batch.payloads.extend_from_slice(entry.payload);
        batch.marks.push(Mark {
            line: entry.line,
            size: entry.size,
            key_end: batch.keys.len() as u32,
            payload_end: batch.payloads.len() as u32,
        });
        if batch.bytes() >= BATCH_BYTES {
            self.send()
        } else {
            Ok(())
        }
    }

    fn send(&mut self) -> Result<()> {
        let next = Batch {
            number: self.batch.number + 1,
            ..Batch::default()
        };
        let full = std::mem::replace(&mut self.batch, next);
        self.batches.send(full).map_err(|_| Error::Cancelled)
    }
}

/// Sorts the entries of `source` into runs in `spill`. The runs are in the order of the source.
pub(super) fn sort(
    job: &Job,
    kind: Kind,
    source: &dyn KeyedSource,
    spill: &Spill,
) -> Result<Vec<Run>> {
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads().min(MAX_THREADS));
    let pool = pool
        .build()
        .map_err(|cause| Error::io("start a thread", cause))?;
    let (batches, full) = sync_channel::<Batch>(0);
    let (reading, runs) = thread::scope(|scope| {
        let sorting = scope.spawn(|| {
            let run = |batch: Batch| Ok((batch.number, batch.spill(kind, spill)?));
            pool.install(|| {
                full.into_iter()
                    .par_bridge()
                    .map(run)
                    .collect::<Result<Vec<_>>>()
            })
        });
        let mut batcher = Batcher {
            batch: Batch::default(),
            batches,
        };
        let reading = source.read(job, &mut |entry| batcher.add(entry));
        let reading = reading.and_then(|()| batcher.send());
        // Closing the channel tells the sorting threads that no more is coming.
        drop(batcher);
        (reading, sorting.join())
    });
    // When sorting fails, reading sees only that nobody takes its batches.
    let mut runs = runs.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    reading?;
    runs.sort_by_key(|run| run.0);
    Ok(runs.into_iter().map(|run| run.1).collect())
}
