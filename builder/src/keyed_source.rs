//! Where the keys and values of a build come from.
//!
//! A text file is one source and a folder is another. A source knows nothing of sorting, and the
//! sort knows nothing of where its entries come from.

use std::fmt::Display;

use bytes::Bytes;

use crate::{Job, error::Result, slots::SlotWriter};

/// Something that has keys and values. It displays as the name that messages give it.
pub(crate) trait KeyedSource: Display + Sync {
    /// Passes every entry to `take`, in the source's own order, which decides between duplicates.
    fn read(&self, job: &Job, take: &mut Take) -> Result<()>;

    /// What turns the payloads of its entries into their values.
    fn values(&self) -> &dyn Values {
        &Inline
    }
}

/// Finds the value of the entry that had some `size` and `payload`, once its turn has come.
pub(crate) trait Values {
    /// Writes it a piece at a time.
    fn write(&self, size: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()>;

    /// Reads it whole.
    fn read(&self, size: u64, payload: Vec<u8>) -> Result<Bytes>;
}

/// Each payload is the value itself.
pub(crate) struct Inline;

impl Values for Inline {
    fn write(&self, _size: u64, payload: &[u8], slots: &mut SlotWriter) -> Result<()> {
        slots.put(payload)
    }

    fn read(&self, _size: u64, payload: Vec<u8>) -> Result<Bytes> {
        Ok(payload.into())
    }
}

/// What receives the entries of a source. Its error ends the reading.
pub(crate) type Take<'a> = dyn FnMut(Entry) -> Result<()> + 'a;

/// A key and its value.
pub(crate) struct Entry<'a> {
    /// The line on which it starts, from 1. It is 0 in a source that has no lines.
    pub(crate) line: u64,
    pub(crate) key: &'a str,
    /// The bytes of the value.
    pub(crate) size: u64,
    /// What travels with the key through the sort. For a row that is the value itself. A file can
    /// be large, so its payload only says where to find it.
    pub(crate) payload: &'a [u8],
}
