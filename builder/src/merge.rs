//! The second half of the sort: one section of every run is merged, and duplicates are settled.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, binary_heap::PeekMut},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use cbpir_core::format::{KeyHash, Role};
use rayon::prelude::*;

use super::{
    Duplicates, Job,
    keyed_source::KeyedSource,
    ordered::{Ordered, Section, SectionWriter},
    sort::{Run, SECTIONS, sort},
    source::Kind,
    spill::{Reader, Spill},
};
use crate::{
    Stage,
    error::{Error, Result, quoted},
    input::MAX_ROW_BYTES,
};

/// The memory for reading all runs, on each thread.
const READ_BUFFERS: usize = 8 << 20;

/// Reads and sorts the entries of `source`. Fails if there are none, or if a key has two values and
/// the options do not settle that.
pub(crate) fn sorted(job: &Arc<Job>, kind: Kind, source: &dyn KeyedSource) -> Result<Ordered> {
    let (from, to) = (&Spill::new(job)?, Spill::new(job)?);
    let merger = Merger {
        job,
        kind,
        source,
        from,
        runs: &sort(job, kind, source, from)?,
        to: &to,
    };
    let merged = AtomicU64::new(0);
    let merge = |number| {
        let section = merger.section(number)?;
        let merged = merged.fetch_add(1, Ordering::Relaxed) + 1;
        let done = from.length() * merged / SECTIONS as u64;
        job.report(Stage::Sort, done, Some(from.length()))?;
        Ok(section)
    };
    let (sections, repeats): (Vec<_>, Vec<_>) = (0..SECTIONS)
        .into_par_iter()
        .map(merge)
        .collect::<Result<_>>()?;
    let ordered = Ordered::of_sections(to, Role::Base, sections);
    if ordered.count() == 0 {
        job.meet_empty(source, "it has no entries")?;
    }
    let count = repeats.iter().map(|repeats| repeats.count).sum();
    let clashes = repeats.iter().flat_map(|repeats| &repeats.clash);
    if let Some(clash) = clashes.min_by_key(|clash| clash.repeat.line) {
        return Err(clash.to_error(source, count));
    }
    if count > 0 {
        let fate = match job.options.duplicates {
            Duplicates::All => "joined",
            _ => "dropped",
        };
        job.note("duplicate keys", format_args!("{count} {fate}"));
    }
    Ok(ordered)
}

/// The entries of one section whose key came before.
#[derive(Default)]
struct Repeats {
    count: u64,
    /// The earliest of them that is an error.
    clash: Option<Clash>,
}

/// Two entries with one key and different values.
struct Clash {
    first: Seen,
    repeat: Seen,
}

impl Clash {
    /// `repeats` counts all entries of `source` whose key came before.
    fn to_error(&self, source: &dyn KeyedSource, repeats: u64) -> Error {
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
pub(crate) struct Seen {
    line: u64,
    key: Vec<u8>,
    pub(crate) size: u64,
    pub(crate) payload: Vec<u8>,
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
pub(crate) struct Merged<'a> {
    runs: Vec<Reader<'a>>,
    next: BinaryHeap<Reverse<(KeyHash, usize)>>,
}

impl<'a> Merged<'a> {
    pub(crate) fn new(spill: &'a Spill, runs: &[Run], section: usize) -> Result<Self> {
        let buffer = (READ_BUFFERS / runs.len().max(1)).clamp(4 << 10, 64 << 10);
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

    pub(crate) fn peek(&self) -> Option<KeyHash> {
        self.next.peek().map(|next| next.0.0)
    }

    pub(crate) fn pop(&mut self, entry: &mut Seen) -> Result<()> {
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

struct Merger<'a> {
    job: &'a Job,
    kind: Kind,
    source: &'a dyn KeyedSource,
    from: &'a Spill,
    runs: &'a [Run],
    to: &'a Spill,
}

impl Merger<'_> {
    fn section(&self, number: usize) -> Result<(Section, Repeats)> {
        let mut merged = Merged::new(self.from, self.runs, number)?;
        let mut section = SectionWriter::new(self.to, Role::Base);
        let (mut kept, mut repeat) = (Seen::default(), Seen::default());
        let mut repeats = Repeats::default();
        while let Some(hash) = merged.peek() {
            merged.pop(&mut kept)?;
            while merged.peek() == Some(hash) {
                merged.pop(&mut repeat)?;
                self.settle(&mut kept, &mut repeat, &mut repeats)?;
            }
            if self.job.options.duplicates == Duplicates::All {
                kept.payload.insert(0, b'[');
                kept.payload.push(b']');
                kept.size = kept.payload.len() as u64;
            }
            let is_listed = self.job.options.list_keys;
            let listed = is_listed.then(|| self.kind.tidy(&kept.key()).into_owned());
            section.push(hash, Some(kept.size), &kept.payload, listed.as_deref())?;
            section.note_size(kept.size, || quoted(&kept.key()));
        }
        Ok((section.finish()?, repeats))
    }

    /// Makes `kept` the one entry for itself and `repeat`, which has the same key and came later.
    fn settle(&self, kept: &mut Seen, repeat: &mut Seen, repeats: &mut Repeats) -> Result<()> {
        repeats.count += 1;
        match self.job.options.duplicates {
            Duplicates::First => {}
            Duplicates::Last => std::mem::swap(kept, repeat),
            // Nothing is lost when a row only says the same again.
            Duplicates::Error if kept.payload == repeat.payload => {}
            Duplicates::Error => {
                let is_later = |known: &Clash| repeat.line < known.repeat.line;
                if repeats.clash.as_ref().is_none_or(is_later) {
                    repeats.clash = Some(Clash {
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
}
