//! Seals entries: each gets another hash and an encrypted value, and so they are sorted once more.
//!
//! The PRF takes a hundred times as long as all else. So it runs after duplicates are settled, once
//! for each key, and on all cores.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cbpir_core::{
    format::{KeyHash, Role},
    keys::Sealer,
};
use rayon::prelude::*;

use crate::{
    Job, Stage,
    change::Change,
    error::Result,
    keyed_source::{Entry, Values},
    merge::{Merged, Seen},
    ordered::{Ordered, SectionWriter},
    sort::{BATCH_BYTES, Run, SECTIONS, spill_run},
    spill::Spill,
};

/// The entries between two reports of progress.
const STEP: usize = 256;

/// A sealed value, or no bytes for a deletion. No sealed value is empty.
type Sealed = (KeyHash, Vec<u8>);

/// The `plain` entries, sealed. Their payloads are the values themselves, and they have no keys.
pub(crate) fn sealed(
    job: &Arc<Job>,
    sealer: &Sealer,
    plain: Ordered,
    values: &dyn Values,
) -> Result<Ordered> {
    let (from, done) = (Spill::new(job)?, AtomicU64::new(0));
    let size_of_value = |change: &Change| change.value.as_ref().map(|it| it.len() as u64);
    let seal_some = |some: &[Change]| {
        let bytes = some
            .iter()
            .map(|it| plain.role.entry_bytes(size_of_value(it)));
        job.report(
            Stage::Seal,
            done.fetch_add(bytes.sum(), Relaxed),
            Some(plain.bytes()),
        )?;
        Ok(some.iter().map(|change| seal(sealer, change)).collect())
    };
    let (mut changes, mut runs) = (plain.changes(values).peekable(), Vec::new());
    while changes.peek().is_some() {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(change) = changes.next_if(|_| bytes < BATCH_BYTES).transpose()? {
            bytes += size_of::<Change>() + size_of_value(&change).unwrap_or(0) as usize;
            batch.push(change);
        }
        let sealed: Vec<Vec<Sealed>> = batch
            .par_chunks(STEP)
            .map(seal_some)
            .collect::<Result<_>>()?;
        runs.push(spill(&Vec::from_iter(sealed.into_iter().flatten()), &from)?);
    }
    merge(job, plain.role, &from, &runs)
}

fn seal(sealer: &Sealer, change: &Change) -> Sealed {
    let key = sealer.entry_key(change.hash);
    let value = change.value.as_ref().map(|value| key.seal(value));
    (key.hash, value.unwrap_or_default())
}

fn spill(batch: &[Sealed], to: &Spill) -> Result<Run> {
    let entry = |at: usize| Entry {
        line: 0,
        key: "",
        size: batch[at].1.len() as u64,
        payload: &batch[at].1,
    };
    spill_run(batch.iter().map(|sealed| sealed.0), entry, to)
}

fn merge(job: &Arc<Job>, role: Role, from: &Spill, runs: &[Run]) -> Result<Ordered> {
    let to = Spill::new(job)?;
    let section = |number| {
        job.check()?;
        let (mut merged, mut entry) = (Merged::new(from, runs, number)?, Seen::default());
        let mut section = SectionWriter::new(&to, role);
        while let Some(hash) = merged.peek() {
            merged.pop(&mut entry)?;
            let size = Some(entry.size).filter(|&size| size > 0);
            section.push(hash, size, &entry.payload, None)?;
        }
        section.finish()
    };
    let sections = (0..SECTIONS).into_par_iter().map(section);
    let sections = sections.collect::<Result<_>>()?;
    Ok(Ordered::of_sections(to, role, sections))
}
