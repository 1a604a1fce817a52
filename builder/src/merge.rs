//! The second half of the sort: one section of every run is merged, and duplicates are settled.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
};

use cbpir_core::format::{KeyHash, KeyRule, encode_listed_key, entry_bytes};

use super::{
    Duplicates, Job,
    keyed_source::KeyedSource,
    sort::Run,
    spill::{Extents, Reader, Spill, Writer},
};
use crate::{
    error::{Error, Result, quoted},
    input::MAX_ROW_BYTES,
};

/// The memory for reading all runs, on each thread.
const READ_BUFFERS: usize = 8 << 20;
/// How many of the largest values are remembered.
pub(super) const LARGEST: usize = 3;

/// One section of the hashes, in order and without duplicates.
#[derive(Default)]
pub(super) struct Section {
    /// The hash, size and payload of each entry.
    pub(super) entries: Extents,
    /// The room taken by each cluster: the entries with one prefix, which must share a slot.
    pub(super) clusters: Extents,
    /// The key list, if one is wanted.
    pub(super) keys: Extents,
    pub(super) count: u64,
    pub(super) bytes: u64,
    pub(super) largest_cluster: u64,
    /// Sizes and keys, largest first.
    pub(super) largest: Vec<(u64, String)>,
    /// The entries whose key came before.
    pub(super) repeats: u64,
    /// The earliest of them that is an error.
    pub(super) clash: Option<Clash>,
}

/// Two entries with one key and different values.
pub(super) struct Clash {
    first: Seen,
    pub(super) repeat: Seen,
}

impl Clash {
    /// `repeats` counts all entries of `source` whose key came before.
    pub(super) fn to_error(&self, source: &dyn KeyedSource, repeats: u64) -> Error {
        let (first_key, key) = (quoted(&self.first.key()), quoted(&self.repeat.key()));
        let more = match repeats {
            1 => String::new(),
            _ => format!(" ({repeats} repeats in all)"),
        };
        match (self.first.line, self.repeat.line) {
            (_, 0) => Error::input(
                source,
                format_args!(
                    "{first_key} and {key} are the same key{more}; pass --duplicates first or last"
                ),
            ),
            (first_line, line) => Error::input(
                format_args!("{source} line {line}"),
                format_args!(
                    "key {key} is also on line {first_line}{more}, with another value; pass \
                     --duplicates first, last or all"
                ),
            ),
        }
    }
}

/// An entry as it is read back.
#[derive(Clone, Default)]
pub(super) struct Seen {
    pub(super) line: u64,
    key: Vec<u8>,
    size: u64,
    payload: Vec<u8>,
}

impl Seen {
    fn read(&mut self, run: &mut Reader) -> Result<()> {
        (self.line, self.size) = (run.number()?, run.number()?);
        run.counted(&mut self.key)?;
        run.counted(&mut self.payload)
    }

    fn key(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.key)
    }
}

/// All runs' entries of one section, by hash and then in the order of the input.
struct Merged<'a> {
    runs: Vec<Reader<'a>>,
    next: BinaryHeap<Reverse<(KeyHash, usize)>>,
}

impl<'a> Merged<'a> {
    fn new(spill: &'a Spill, runs: &[Run], section: usize) -> Result<Self> {
        let buffer = (READ_BUFFERS / runs.len()).clamp(4 << 10, 64 << 10);
        let reader = |run: &Run| spill.reader(run[section].iter().cloned(), buffer);
        let mut runs: Vec<_> = runs
            .iter()
            .map(reader)
            .filter(|run| !run.is_done())
            .collect();
        let first = |(at, run): (usize, &mut Reader)| Ok(Reverse((run.hash()?, at)));
        let next = runs
            .iter_mut()
            .enumerate()
            .map(first)
            .collect::<Result<_>>()?;
        Ok(Self { runs, next })
    }

    fn peek(&self) -> Option<KeyHash> {
        self.next.peek().map(|next| next.0.0)
    }

    fn pop(&mut self, entry: &mut Seen) -> Result<()> {
        if let Some(mut next) = self.next.peek_mut() {
            let run = &mut self.runs[next.0.1];
            entry.read(run)?;
            if run.is_done() {
                PeekMut::pop(next);
            } else {
                next.0.0 = run.hash()?;
            }
        }
        Ok(())
    }
}

pub(super) struct Merger<'a> {
    pub(super) job: &'a Job,
    pub(super) rule: KeyRule,
    pub(super) source: &'a dyn KeyedSource,
    pub(super) from: &'a Spill<'a>,
    pub(super) runs: &'a [Run],
    pub(super) to: &'a Spill<'a>,
}

impl Merger<'_> {
    pub(super) fn section(&self, number: usize) -> Result<Section> {
        let mut merged = Merged::new(self.from, self.runs, number)?;
        let [mut entries, mut clusters, mut keys] = [(); 3].map(|()| self.to.writer());
        let (mut kept, mut repeat) = (Seen::default(), Seen::default());
        let (mut section, mut cluster) = (Section::default(), 0);
        while let Some(hash) = merged.peek() {
            merged.pop(&mut kept)?;
            while merged.peek() == Some(hash) {
                merged.pop(&mut repeat)?;
                self.settle(&mut kept, &mut repeat, &mut section)?;
            }
            if self.job.options.duplicates == Duplicates::All {
                kept.payload.insert(0, b'[');
                kept.payload.push(b']');
                kept.size = kept.payload.len() as u64;
            }
            self.write(hash, &kept, &mut entries, &mut keys)?;
            section.tally(&kept);
            cluster += entry_bytes(kept.size);
            if merged.peek().map(KeyHash::prefix) != Some(hash.prefix()) {
                section.largest_cluster = section.largest_cluster.max(cluster);
                clusters.number(std::mem::take(&mut cluster));
                clusters.drain()?;
            }
        }
        section.entries = entries.finish()?;
        section.clusters = clusters.finish()?;
        section.keys = keys.finish()?;
        Ok(section)
    }

    /// Makes `kept` the one entry for itself and `repeat`, which has the same key and came later.
    fn settle(&self, kept: &mut Seen, repeat: &mut Seen, section: &mut Section) -> Result<()> {
        section.repeats += 1;
        match self.job.options.duplicates {
            Duplicates::First => {}
            Duplicates::Last => std::mem::swap(kept, repeat),
            // Nothing is lost when a row only says the same again.
            Duplicates::Error if kept.payload == repeat.payload => {}
            Duplicates::Error => {
                let is_later = |known: &Clash| repeat.line < known.repeat.line;
                if section.clash.as_ref().is_none_or(is_later) {
                    section.clash = Some(Clash {
                        first: kept.clone(),
                        repeat: repeat.clone(),
                    });
                }
            }
            Duplicates::All => {
                kept.payload.push(b',');
                kept.payload.extend_from_slice(&repeat.payload);
                let limit = self
                    .job
                    .options
                    .max_value_size
                    .unwrap_or(u64::MAX)
                    .min(MAX_ROW_BYTES as u64);
                if kept.payload.len() as u64 + 2 > limit {
                    let key = quoted(&kept.key());
                    let cause = format!(
                        "the values of key {key} add up to over {limit} bytes; pass --duplicates first or last"
                    );
                    return Err(Error::input(
                        format_args!("{} line {}", self.source, repeat.line),
                        cause,
                    ));
                }
            }
        }
        Ok(())
    }

    fn write(
        &self,
        hash: KeyHash,
        entry: &Seen,
        entries: &mut Writer,
        keys: &mut Writer,
    ) -> Result<()> {
        entries.hash(hash);
        entries.number(entry.size);
        entries.counted(&entry.payload);
        if self.job.options.list_keys {
            encode_listed_key(&self.rule.tidy(&entry.key()), &mut keys.buffer);
            keys.drain()?;
        }
        entries.drain()
    }
}

impl Section {
    fn tally(&mut self, entry: &Seen) {
        self.count += 1;
        self.bytes += entry_bytes(entry.size);
        if self
            .largest
            .get(LARGEST - 1)
            .is_none_or(|least| entry.size > least.0)
        {
            self.largest.push((entry.size, quoted(&entry.key())));
            self.largest.sort_by_key(|large| Reverse(large.0));
            self.largest.truncate(LARGEST);
        }
    }
}
