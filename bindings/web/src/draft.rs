//! A download that is under way. It grows in memory, and is lost if it is interrupted.

use std::mem;

use bytes::Bytes;
use cbpir_core::{
    format::Blob,
    lookup::{Draft, Error},
};
use js_sys::Uint8Array;

use crate::host::BlobCache;

pub(crate) struct MemoryDraft {
    cache: BlobCache,
    name: String,
    bytes: Bytes,
}

impl MemoryDraft {
    pub(crate) fn new(cache: BlobCache, blob: &Blob) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(blob.bytes as usize).map_err(|_| {
            Error::Runtime(format!("no memory for a download of {} bytes", blob.bytes))
        })?;
        Ok(Self {
            cache,
            name: blob.hash.to_string(),
            bytes: bytes.into(),
        })
    }
}

impl Draft for MemoryDraft {
    fn length(&self) -> Result<u64, Error> {
        Ok(self.bytes.len() as u64)
    }

    fn append(&mut self, more: &[u8]) -> Result<(), Error> {
        // Nobody else holds the bytes now, so neither conversion copies them.
        let mut bytes = Vec::from(mem::take(&mut self.bytes));
        bytes.extend_from_slice(more);
        self.bytes = bytes.into();
        Ok(())
    }

    fn contents(&self) -> Result<Bytes, Error> {
        Ok(self.bytes.clone())
    }

    fn clear(&mut self) -> Result<(), Error> {
        self.bytes.clear();
        Ok(())
    }

    fn keep(self) -> Result<(), Error> {
        self.cache.write(&self.name, Uint8Array::from(&*self.bytes));
        Ok(())
    }
}
