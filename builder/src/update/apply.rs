//! Works out a snapshot's next table of changes, and what that does to its entries.
//!
//! A key that has entered the table of changes stays in it until a compaction, even if it gets its
//! first value back. So each update's table has every key of the one before, and [`since`] can tell
//! what has happened between two snapshots from their tables of changes alone.

use std::{cell::Cell, sync::Arc};

use bytes::Bytes;
use cbpir_core::format::{Contents, Role};
use serde::Serialize;

use crate::{
    Job,
    change::{Change, Pair, join},
    error::{Error, Result},
    keyed_source::Inline,
    ordered::Ordered,
    stored::Stored,
};

/// What became of the given changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Keys or records that are new.
    pub added: u64,
    /// Those that got another value.
    pub changed: u64,
    /// Those that are gone.
    pub deleted: u64,
    /// Those that had the given value already.
    pub unchanged: u64,
    /// Keys that were to be deleted, and were not there.
    pub not_found: u64,
}

impl Tally {
    /// Whether any lookup now has another result.
    pub fn has_effect(&self) -> bool {
        self.added + self.changed + self.deleted > 0
    }

    /// Counts one change, and returns whether it has an effect.
    fn count(&mut self, before: &Before, now: &Option<Bytes>) -> bool {
        let (counter, has_effect) = match (before, now) {
            (Before::Absent, None) => (&mut self.not_found, false),
            (Before::Absent, Some(_)) => (&mut self.added, true),
            (_, None) => (&mut self.deleted, true),
            (Before::Value(before), Some(now)) if before == now => (&mut self.unchanged, false),
            (_, Some(_)) => (&mut self.changed, true),
        };
        *counter += 1;
        has_effect
    }
}

/// What a key had before its change.
enum Before {
    Absent,
    Value(Bytes),
    /// A record of the base. That it exists follows from its number, so it is not read.
    Unread,
}

impl From<Option<Bytes>> for Before {
    fn from(value: Option<Bytes>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

/// Lays the `given` changes over those that `stored` has.
pub(super) fn apply(job: &Arc<Job>, stored: &Stored, given: &Ordered) -> Result<(Ordered, Tally)> {
    let hashes = given.changes(&Inline).map(|change| Ok(change?.hash));
    let mut base = match stored.manifest.contents() {
        Contents::Keyed { .. } => Some(stored.search_base(hashes)?),
        Contents::Records { .. } => None,
    };
    let (count, lists_keys) = (stored.manifest.entries(), stored.lists_keys());
    let (mut tally, mut last_appended) = (Tally::default(), None);
    let all = join(given.changes(&Inline), stored.changes(), |pair| {
        let (new, old) = match pair {
            Pair::Lower(old) => return Ok(Some(old)),
            Pair::Upper(new) => (new, None),
            Pair::Both { upper, lower } => (upper, Some(lower)),
        };
        let before = match (&old, &mut base) {
            (Some(old), _) => old.value.clone().into(),
            (None, Some(base)) => base.value_of(new.hash)?.into(),
            (None, None) if new.hash.record() < count => Before::Unread,
            (None, None) => {
                last_appended = last_appended.max(Some(new.hash.record()));
                Before::Absent
            }
        };
        let key = new.key.filter(|_| lists_keys);
        Ok(match tally.count(&before, &new.value) {
            true => Some(Change { key, ..new }),
            false => old,
        })
    });
    let all = Ordered::collect(job, Role::Changes, all)?;
    if let Some(last) = last_appended.filter(|last| last - count >= tally.added) {
        return Err(Error::Usage(format!(
            "record {last} would leave a gap: new records must be numbered from {count} on, with none left out"
        )));
    }
    Ok((all, tally))
}

/// The changes that lead from `earlier` to `later`, but for the keys that are `excepted`. Nothing
/// unless updates alone have come between the two.
pub(super) fn since(
    job: &Arc<Job>,
    earlier: &Stored,
    later: &Stored,
    excepted: &Ordered,
) -> Result<Option<Ordered>> {
    let facts = |stored: &Stored| {
        let manifest = &stored.manifest;
        (manifest.base().reused(), manifest.options().clone())
    };
    if facts(earlier) != facts(later) {
        return Ok(None);
    }
    let was_rolled_back = Cell::new(false);
    let newer = join(later.changes(), earlier.changes(), |pair| {
        was_rolled_back.update(|was| was || matches!(pair, Pair::Lower(_)));
        Ok(match pair {
            Pair::Upper(new) => Some(new),
            Pair::Both { upper, lower } => (upper.value != lower.value).then_some(upper),
            Pair::Lower(_) => None,
        })
    });
    let others = join(newer, excepted.changes(&Inline), |pair| match pair {
        Pair::Upper(change) => Ok(Some(change)),
        Pair::Lower(_) | Pair::Both { .. } => Ok(None),
    });
    let others = Ordered::collect(job, Role::Changes, others)?;
    Ok((!was_rolled_back.get()).then_some(others))
}
