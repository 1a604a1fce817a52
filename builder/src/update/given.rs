//! Reads the changes that the user has given. That happens once, however often an update starts again.

use std::{fmt, iter, sync::Arc};

use cbpir_core::format::{KeyRule, Role};

use super::Update;
use crate::{
    Input, Job,
    change::{Change, Changes, Pair, join},
    error::{Error, Result, quoted},
    keyed_source::{Entry, Inline, KeyedSource, Take, Values},
    merge::sorted,
    ordered::Ordered,
    seal::sealed,
    source::{Kind, Source},
};

/// The new values and the deletions of `update`, each with its key, for a database of this `kind`
/// that has so many `entries`.
pub(super) fn read(job: &Arc<Job>, kind: Kind, entries: u64, update: &Update) -> Result<Ordered> {
    let usage = |message: String| Err(Error::Usage(message));
    let numbered;
    let source: Option<&dyn KeyedSource> = match (kind, &update.changes, update.first_record) {
        (Kind::Records { .. }, ..) if update.deletions.is_some() => {
            return usage("numbered records cannot be deleted, only replaced or appended".into());
        }
        (_, None, _) => None,
        (Kind::Keyed { .. }, Some(Input::Folder(folder)), None) => Some(folder),
        (Kind::Keyed { .. }, Some(Input::Text(text)), None) => Some(text),
        (Kind::Keyed { .. }, Some(_), _) => {
            return usage("this database has keys; leave out --record-size and --at".into());
        }
        (_, Some(Input::Records { .. } | Input::Random { .. }), None) => {
            return usage(format!(
                "say which record comes first: --at 0 replaces from the start, and --at {entries} appends"
            ));
        }
        (_, Some(Input::Folder(_) | Input::Text(_)), Some(_)) => {
            return usage("each key is a record's number; leave out --at".into());
        }
        (_, _, Some(first)) if first > entries => {
            return usage(format!(
                "--at {first} would leave a gap; --at {entries} appends"
            ));
        }
        (Kind::Records { record_size }, Some(input), first) => {
            numbered = Numbered {
                input,
                first: first.unwrap_or(0),
                record_size,
            };
            Some(&numbered)
        }
    };
    let set = source.map(|source| sorted(job, kind, source)).transpose()?;
    let deletions = update.deletions.as_ref();
    let deleted = deletions.map(|list| sorted(job, kind, list)).transpose()?;

    let set = match set.as_ref().zip(source) {
        Some((set, source)) => set.changes(source.values()),
        None => Box::new(iter::empty()),
    };
    let deleted: Changes = Box::new(deleted.iter().flat_map(|list| list.changes(&Inline)));
    let all = join(set, deleted, |pair| match pair {
        Pair::Upper(set) => Ok(Some(set)),
        Pair::Lower(deleted) => Ok(Some(Change {
            value: None,
            ..deleted
        })),
        Pair::Both { upper, .. } => Err(Error::Usage(format!(
            "the key {} is both given a value and deleted; take it out of one of the two files",
            quoted(&upper.key.unwrap_or_default())
        ))),
    });
    let all = Ordered::collect(job, Role::Changes, all)?;
    match &job.options.sealer {
        Some(sealer) => sealed(job, sealer, all, &Inline),
        None => Ok(all),
    }
}

/// Records as entries whose keys are their numbers.
struct Numbered<'a> {
    input: &'a Input,
    /// The number of the first, if the input has no keys of its own.
    first: u64,
    record_size: u64,
}

impl KeyedSource for Numbered<'_> {
    fn read(&self, job: &Job, take: &mut Take) -> Result<()> {
        let records = match Source::open(job, self.input)? {
            Source::Keyed(source) => {
                return source.read(job, &mut |entry| self.check(job, entry, take));
            }
            Source::Records(records) => records,
        };
        if records.record_size != self.record_size {
            let size = self.record_size;
            let message = format!("this database's records have {size} bytes; check --record-size");
            return Err(Error::Usage(message));
        }
        let (count, mut record) = (records.count, vec![0; self.record_size as usize]);
        records.read(self.first, |pieces| {
            for index in 0..count {
                pieces(index, 0, &mut record)?;
                take(Entry {
                    line: 0,
                    key: &self.first.saturating_add(index).to_string(),
                    size: self.record_size,
                    payload: &record,
                })?;
            }
            Ok(())
        })
    }

    fn values(&self) -> &dyn Values {
        match self.input {
            Input::Folder(folder) => folder,
            _ => &Inline,
        }
    }
}

impl Numbered<'_> {
    /// Passes `entry` on if its key is a number and its value a whole record.
    fn check(&self, job: &Job, entry: Entry, take: &mut Take) -> Result<()> {
        let (key, size) = (KeyRule::text(false).trimmed(entry.key), self.record_size);
        let cause = match key.parse::<u64>() {
            Ok(_) if entry.size == size => return take(Entry { key, ..entry }),
            Ok(number) => format!("record {number} has {} bytes, not {size}", entry.size),
            Err(_) => format!("{} is not the number of a record", quoted(key)),
        };
        match entry.line {
            0 => job.reject(self, cause),
            line => job.reject(format_args!("{self} line {line}"), cause),
        }
    }
}

impl fmt::Display for Numbered<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.input {
            Input::Folder(folder) => folder.fmt(f),
            Input::Text(text) => text.fmt(f),
            Input::Records { file, .. } => file.fmt(f),
            Input::Random { .. } => f.write_str("--random"),
        }
    }
}
