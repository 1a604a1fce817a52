//! Finds the slot of each table that a key or a record would be in, and reads the value from them.

use std::ops::Range;

use super::{Contents, Fences, KeyHash, Manifest, Role, SlotError, SlotPlace, Table};
use crate::keys::EntryKey;

/// A request that the snapshot cannot answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LocateError {
    /// There is no record with this number.
    #[error("index {index} is out of range: the records are numbered 0 to {last}")]
    OutOfRange {
        /// The number asked for.
        index: u64,
        /// The number of the last record.
        last: u64,
    },
    /// A key was given for numbered records.
    #[error("this database holds numbered records and has no keys; ask by index")]
    NoKeys,
    /// A number was given for keyed entries.
    #[error("this database holds keyed entries, which have no numbers; ask by key")]
    NoNumbers,
    /// A sealed entry was looked for without the server's evaluation of its key.
    #[error("this database is sealed, so a key must be evaluated first")]
    Sealed,
}

/// Where one table has a value, if it has it. This is the secret of a lookup, so it cannot be
/// printed.
#[derive(Clone)]
pub struct Location {
    place: SlotPlace,
    within: Within,
}

#[derive(Clone)]
enum Within {
    Bytes(Range<usize>),
    /// With what opens its value, if that is sealed.
    Entry(Role, KeyHash, Option<EntryKey>),
    /// The slot itself, with its checksum.
    Whole,
    /// The table cannot have the value. A slot is fetched all the same, and checked.
    Nowhere,
}

/// What one table says of a key.
enum Found {
    Value(Vec<u8>),
    Deleted,
    Nothing,
}

impl Manifest {
    /// The location of `key` in each table. An absent key has them too. `fences` are the tables'
    /// indexes, in order.
    pub fn locate_key(&self, fences: &[Fences], key: &str) -> Result<Vec<Location>, LocateError> {
        match self.contents() {
            _ if self.options().seal.is_some() => Err(LocateError::Sealed),
            Contents::Keyed { key_rule, .. } => {
                Ok(self.locate_hash(fences, key_rule.hash(key), None))
            }
            Contents::Records { .. } => Err(LocateError::NoKeys),
        }
    }

    /// The same in a sealed database.
    pub fn locate_sealed(&self, fences: &[Fences], key: &EntryKey) -> Vec<Location> {
        self.locate_hash(fences, key.hash, Some(key))
    }

    /// The location of the record numbered `index` in each table. `fences` are the indexes of the
    /// tables of changes, in order.
    pub fn locate_record(
        &self,
        fences: &[Fences],
        index: u64,
    ) -> Result<Vec<Location>, LocateError> {
        let Contents::Records { count, record_size } = *self.contents() else {
            return Err(LocateError::NoNumbers);
        };
        check_range(index, count)?;
        let per_slot = self.base().records_per_slot(record_size);
        let start = (index % per_slot * record_size) as usize;
        let mut locations = self.locate_hash(fences, KeyHash::of_record(index), None);
        locations.push(match index < self.base().entries {
            true => Location {
                place: self.base().place(index / per_slot),
                within: Within::Bytes(start..start + record_size as usize),
            },
            // It was appended by an update.
            false => Location::nowhere(self.base()),
        });
        Ok(locations)
    }

    /// Locations that give the whole of one `slot` of the base.
    pub fn locate_slot(&self, slot: u64) -> Result<Vec<Location>, LocateError> {
        check_range(slot, self.layout().slots())?;
        let location = |(role, table)| match role {
            Role::Changes => Location::nowhere(table),
            Role::Base => Location {
                place: table.place(slot),
                within: Within::Whole,
            },
        };
        Ok(self.with_roles().map(location).collect())
    }

    fn locate_hash(
        &self,
        fences: &[Fences],
        hash: KeyHash,
        key: Option<&EntryKey>,
    ) -> Vec<Location> {
        let location = |((role, table), fences): ((_, &Table), &Fences)| Location {
            place: table.place(fences.slot_of(hash)),
            within: Within::Entry(role, hash, key.cloned()),
        };
        self.with_roles().zip(fences).map(location).collect()
    }
}

fn check_range(index: u64, count: u64) -> Result<(), LocateError> {
    if index < count {
        return Ok(());
    }
    let last = count.saturating_sub(1);
    Err(LocateError::OutOfRange { index, last })
}

impl Location {
    fn nowhere(table: &Table) -> Self {
        Self {
            place: table.place(0),
            within: Within::Nowhere,
        }
    }

    /// The slot to retrieve.
    pub fn slot(&self) -> u64 {
        self.place.position
    }

    fn search(&self, slot: &[u8]) -> Result<Found, SlotError> {
        let payload = || self.place.payload(slot);
        Ok(match &self.within {
            Within::Bytes(range) => {
                let record = payload()?.get(range.clone()).ok_or(SlotError::Malformed)?;
                Found::Value(record.to_vec())
            }
            Within::Entry(role, hash, key) => {
                let entries = self.place.entries(*role, slot)?;
                let found = entries.iter().find(|entry| entry.hash == *hash);
                match (found.map(|entry| entry.value), key) {
                    (None, _) => Found::Nothing,
                    (Some(None), _) => Found::Deleted,
                    (Some(Some(value)), None) => Found::Value(value.to_vec()),
                    (Some(Some(sealed)), Some(key)) => {
                        Found::Value(key.open(sealed).ok_or(SlotError::Unopened)?)
                    }
                }
            }
            Within::Whole => payload().map(|_| Found::Value(slot.to_vec()))?,
            Within::Nowhere => payload().map(|_| Found::Nothing)?,
        })
    }
}

/// The value that the retrieved `slots` hold at these `locations`, or nothing if there is no such
/// key. The first table with a value or a deletion decides, and a bad slot in any is an error.
pub fn resolve(
    locations: &[Location],
    slots: &[impl AsRef<[u8]>],
) -> Result<Option<Vec<u8>>, SlotError> {
    let searched = locations
        .iter()
        .zip(slots)
        .map(|(at, slot)| at.search(slot.as_ref()));
    for found in searched.collect::<Result<Vec<_>, _>>()? {
        match found {
            Found::Value(value) => return Ok(Some(value)),
            Found::Deleted => return Ok(None),
            Found::Nothing => {}
        }
    }
    Ok(None)
}
