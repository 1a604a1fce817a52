//! Finds the slot of each table that a key or a record would be in, and reads the value from them.

use std::ops::Range;

use super::{
    Contents, Fences, KeyHash, Manifest, Role, SlotError,
    sizing::records_per_slot,
    slot::{checked_payload, slot_entries},
};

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
}

/// Where one table has a value, if it has it. This is the secret of a lookup, so it cannot be
/// printed.
#[derive(Clone)]
pub struct Location {
    slot: u64,
    within: Within,
}

#[derive(Clone)]
enum Within {
    Bytes(Range<usize>),
    Entry(Role, KeyHash),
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
            Contents::Keyed { key_rule, .. } => Ok(self.locate_hash(fences, key_rule.hash(key))),
            Contents::Records { .. } => Err(LocateError::NoKeys),
        }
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
        let per_slot = records_per_slot(self.layout().slot_size(), record_size);
        let start = (index % per_slot * record_size) as usize;
        let in_base = Location {
            slot: index / per_slot,
            within: Within::Bytes(start..start + record_size as usize),
        };
        let was_appended = index >= self.base().entries;
        let mut locations = self.locate_hash(fences, KeyHash::of_record(index));
        locations.push(if was_appended {
            Location::NOWHERE
        } else {
            in_base
        });
        Ok(locations)
    }

    /// Locations that give the whole of one `slot` of the base.
    pub fn locate_slot(&self, slot: u64) -> Result<Vec<Location>, LocateError> {
        check_range(slot, self.layout().slots())?;
        let mut locations = vec![Location::NOWHERE; self.tables().len() - 1];
        locations.push(Location {
            slot,
            within: Within::Whole,
        });
        Ok(locations)
    }

    fn locate_hash(&self, fences: &[Fences], hash: KeyHash) -> Vec<Location> {
        let location = |((role, _), fences): (_, &Fences)| Location {
            slot: fences.slot_of(hash),
            within: Within::Entry(role, hash),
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
    const NOWHERE: Self = Self {
        slot: 0,
        within: Within::Nowhere,
    };

    /// The slot to retrieve.
    pub fn slot(&self) -> u64 {
        self.slot
    }

    fn search(&self, slot: &[u8]) -> Result<Found, SlotError> {
        let payload = || checked_payload(self.slot, slot);
        Ok(match &self.within {
            Within::Bytes(range) => {
                let record = payload()?.get(range.clone()).ok_or(SlotError::Malformed)?;
                Found::Value(record.to_vec())
            }
            &Within::Entry(role, hash) => {
                let entries = slot_entries(role, self.slot, slot)?;
                match entries.iter().find(|entry| entry.hash == hash) {
                    Some(entry) => entry
                        .value
                        .map_or(Found::Deleted, |value| Found::Value(value.to_vec())),
                    None => Found::Nothing,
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
