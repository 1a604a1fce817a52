//! What was published in each database, and in which order.
//!
//! Each publishing creates one *pointer*, a small object with the next number. Of all who try to
//! create it, one succeeds. That is what orders snapshots, with no lock between builds.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use cbpir_core::{DatabaseName, Hash, keys::Signature};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::{
    Store,
    error::{Error, Result},
    names::{NAMES, Name, POINTERS, pointers_of},
    objects::{Listed, if_present},
};

/// All that the pointer of a dropped database says.
const DROPPED: &str = "dropped";

/// How often a pointer is tried whose name is taken by something that cannot be read yet.
const ATTEMPTS: u32 = 8;
const PAUSE: Duration = Duration::from_millis(250);

/// A snapshot that was published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Published {
    /// The database that it was published in.
    pub database: DatabaseName,
    /// Its place in that database's order of publishing, from 1.
    pub number: u64,
    /// The hash of its manifest.
    pub snapshot: Hash,
    /// The number of the pointer that a rollback from here returns to, or 0 if there is none.
    #[serde(skip)]
    pub undo: u64,
    /// Its publisher's signature, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
    /// Its manifest says so too, but that may be damaged, and nothing plain may take its place.
    #[serde(skip)]
    pub is_sealed: bool,
}

/// What one pointer says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "nearly all are snapshots")]
pub enum Pointer {
    /// From here on the database is this snapshot.
    Snapshot(Published),
    /// From here on there is no such database.
    Dropped,
}

/// The second line of a pointer. Without one, a rollback returns to the pointer before.
#[derive(PartialEq, Serialize, Deserialize)]
struct Details {
    undo: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    signature: Option<Signature>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    sealed: bool,
}

impl Details {
    /// Those of the pointer with this `number`, if it has no second line.
    fn unstated(number: u64) -> Self {
        Self {
            undo: number.saturating_sub(1),
            signature: None,
            sealed: false,
        }
    }
}

impl Pointer {
    /// Its snapshot, unless it drops the database.
    pub fn published(self) -> Option<Published> {
        match self {
            Self::Snapshot(published) => Some(published),
            Self::Dropped => None,
        }
    }

    fn parse(database: DatabaseName, number: u64, bytes: &[u8]) -> Option<Self> {
        let mut lines = str::from_utf8(bytes).ok()?.trim().lines();
        let snapshot = match lines.next()? {
            DROPPED => return Some(Self::Dropped),
            name => name.parse().ok()?,
        };
        let details = match lines.next() {
            Some(details) => serde_json::from_str(details).ok()?,
            None => Details::unstated(number),
        };
        (details.undo < number).then_some(Self::Snapshot(Published {
            database,
            number,
            snapshot,
            undo: details.undo,
            signature: details.signature,
            is_sealed: details.sealed,
        }))
    }

    fn text(self) -> String {
        let Self::Snapshot(published) = self else {
            return format!("{DROPPED}\n");
        };
        let details = Details {
            undo: published.undo,
            signature: published.signature,
            sealed: published.is_sealed,
        };
        match details == Details::unstated(published.number) {
            true => format!("{}\n", published.snapshot),
            false => format!("{}\n{}\n", published.snapshot, serde_json::json!(details)),
        }
    }
}

/// The pointers that have been read, so that polling reads only new ones.
#[derive(Default)]
pub(crate) struct ReadPointers(Mutex<HashMap<(DatabaseName, u64), (Listed, Pointer)>>);

impl ReadPointers {
    fn lock(&self) -> MutexGuard<'_, HashMap<(DatabaseName, u64), (Listed, Pointer)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One database's pointers, as they were listed at one moment. There may be thousands, so each is
/// read only when it is asked for.
#[derive(Clone)]
pub struct History {
    store: Store,
    database: DatabaseName,
    pointers: BTreeMap<u64, Listed>,
}

impl Store {
    /// The history of each database that has any, dropped ones too, in the order of their names.
    pub async fn histories(&self) -> Result<Vec<History>> {
        let mut all = BTreeMap::new();
        for listed in [self.list(POINTERS).await?, self.list(NAMES).await?].concat() {
            if let Name::Pointer(database, number) = listed.name {
                let history = all.entry(database).or_insert_with(|| self.empty(database));
                history.pointers.insert(number, listed);
            }
        }
        self.read_pointers.lock().retain(|(database, number), _| {
            all.get(database)
                .is_some_and(|history| history.pointers.contains_key(number))
        });
        Ok(all.into_values().collect())
    }

    /// The history of one `database`, which is empty if that was never built.
    pub async fn history(&self, database: DatabaseName) -> Result<History> {
        let mut history = self.empty(database);
        for listed in self.list(&pointers_of(database)).await? {
            if let Name::Pointer(_, number) = listed.name {
                history.pointers.insert(number, listed);
            }
        }
        Ok(history)
    }

    fn empty(&self, database: DatabaseName) -> History {
        History {
            store: self.clone(),
            database,
            pointers: BTreeMap::new(),
        }
    }
}

impl History {
    /// Whose history it is.
    pub fn database(&self) -> DatabaseName {
        self.database
    }

    /// The numbers of its pointers, newest first.
    pub fn numbers(&self) -> Vec<u64> {
        self.pointers.keys().rev().copied().collect()
    }

    /// The number of the newest pointer, or 0 if there is none.
    pub fn last_number(&self) -> u64 {
        self.pointers.keys().next_back().copied().unwrap_or(0)
    }

    /// When the pointer with this `number` was written, by the store's clock.
    pub fn time_of(&self, number: u64) -> Option<SystemTime> {
        self.pointers.get(&number).map(|listed| listed.modified)
    }

    /// The pointer with this `number`, unless there never was one or `gc` has removed it.
    pub async fn pointer(&self, number: u64) -> Result<Option<Pointer>> {
        let Some(listed) = self.pointers.get(&number) else {
            return Ok(None);
        };
        let (key, known) = ((self.database, number), &self.store.read_pointers);
        if let Some((_, pointer)) = known.lock().get(&key).filter(|(seen, _)| seen == listed) {
            return Ok(Some(*pointer));
        }
        let pointer = self.read(number).await?;
        known
            .lock()
            .extend(pointer.map(|pointer| (key, (listed.clone(), pointer))));
        Ok(pointer)
    }

    /// The newest snapshot, unless the database was never built or is dropped.
    pub async fn newest(&self) -> Result<Option<Published>> {
        let pointer = self.pointer(self.last_number()).await?;
        Ok(pointer.and_then(Pointer::published))
    }

    /// Every snapshot that it has a pointer to, oldest first.
    pub async fn published(&self) -> Result<Vec<Published>> {
        let mut all = Vec::new();
        for &number in self.pointers.keys() {
            all.extend(self.pointer(number).await?.and_then(Pointer::published));
        }
        Ok(all)
    }

    /// What `snapshot` would be if it were published next, as a change that a rollback undoes.
    pub fn next(&self, snapshot: Hash, is_sealed: bool) -> Published {
        Published {
            database: self.database,
            number: self.last_number().saturating_add(1),
            snapshot,
            undo: self.last_number(),
            signature: None,
            is_sealed,
        }
    }

    async fn read(&self, number: u64) -> Result<Option<Pointer>> {
        let path = Name::Pointer(self.database, number).path();
        let Some(bytes) = if_present(self.store.read(&path).await)? else {
            return Ok(None);
        };
        let pointer = Pointer::parse(self.database, number, &bytes);
        pointer
            .map(Some)
            .ok_or_else(|| self.store.damaged("pointer", &path))
    }

    /// Writes `pointer` directly after this history, or fails with [`Error::Overtaken`].
    pub(crate) async fn append(&self, pointer: Pointer) -> Result<()> {
        // No store gets to the last number by counting, and whoever tried again would never end.
        let number = self.last_number().checked_add(1).ok_or_else(|| {
            let last = Name::Pointer(self.database, u64::MAX);
            self.store.damaged("pointer", &last.path())
        })?;
        let path = Name::Pointer(self.database, number).path();
        // If `gc` has run since the listing, this number may be free again, and not the newest.
        if self.store.history(self.database).await?.last_number() != self.last_number() {
            return Err(Error::Overtaken);
        }
        for _ in 0..ATTEMPTS {
            if self.store.put_new(&path, pointer.text().into()).await? {
                return Ok(());
            }
            match self.read(number).await? {
                // A write whose reply was lost is sent again, and then meets itself.
                Some(found) if found == pointer => return Ok(()),
                Some(_) => return Err(Error::Overtaken),
                // S3 refuses a write while another to the same name is still under way.
                None => sleep(PAUSE).await,
            }
        }
        Err(self.store.damaged("pointer", &path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_is_read_as_it_was_written_and_nothing_else_is_one() {
        let (database, snapshot) = (DatabaseName::UNNAMED, Hash::of(b""));
        let parse = |text: &str| Pointer::parse(database, 5, text.as_bytes());
        let with_undo = |undo| {
            Pointer::Snapshot(Published {
                database,
                number: 5,
                snapshot,
                undo,
                signature: None,
                is_sealed: undo == 0,
            })
        };
        for pointer in [Pointer::Dropped, with_undo(4), with_undo(0)] {
            assert_eq!(parse(&pointer.text()), Some(pointer));
        }
        assert_eq!(with_undo(4).text(), format!("{snapshot}\n"));
        for bad in [
            "",
            "nonsense",
            &with_undo(5).text(),
            &format!("{snapshot}\n{{"),
        ] {
            assert_eq!(parse(bad), None, "{bad:?}");
        }
    }
}
