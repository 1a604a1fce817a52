//! Blocks in memory, checked against their hashes.

#![allow(unsafe_code)]

use std::{fmt, fs::File, io, ops::Deref};

use cbpir_core::{Hash, format::Blob};
use memmap2::Mmap;

/// The bytes of a block, mapped from its file.
pub struct MappedBlock {
    map: Mmap,
    /// A cached block's file carries the lock that keeps it from being evicted.
    _file: Option<File>,
}

impl MappedBlock {
    /// Maps `file`, unless it is not `blob`. Hashing it brings every page into memory.
    pub(crate) fn checked(file: File, blob: Blob, keep_open: bool) -> io::Result<Option<Self>> {
        if file.metadata()?.len() != blob.bytes {
            return Ok(None);
        }
        // SAFETY: a block's file gets its name only when it is complete, and from then on it is
        // only ever unlinked or replaced by a rename, which leaves these pages as they are.
        let map = unsafe { Mmap::map(&file)? };
        // Where the file system can, it then reads the block into huge pages, which scan faster.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let _file = keep_open.then_some(file);
        Ok((Hash::of(&map) == blob.hash).then_some(Self { map, _file }))
    }
}

impl Deref for MappedBlock {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.map
    }
}

impl fmt::Debug for MappedBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MappedBlock({} bytes)", self.len())
    }
}
