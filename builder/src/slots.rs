//! Writes slots into blocks, a buffer at a time however large a slot is.

use std::{io::Write, os::unix::fs::FileExt};

use cbpir_core::{
    Hash, Layout,
    format::{BlockTree, BuiltWith, CHECKSUM_BYTES, SlotChecksum},
};
use cbpir_store::Staged;
use tokio::sync::mpsc;

use super::{Job, prepare};
use crate::{
    Stage,
    error::{Error, Result},
};

/// The most that [`SlotWriter::fill`] asks for at once. It is a multiple of 8.
const PIECE: usize = 128 << 10;

/// Blocks are written in whole huge pages, so that the system can cache and map them as such.
const HUGE_PAGE: usize = 2 << 20;

/// Takes finished blobs, in order, to be stored.
pub(super) type Outlet = mpsc::Sender<Staged>;

pub(super) fn send(out: &Outlet, blob: Staged) -> Result<()> {
    out.blocking_send(blob).map_err(|_| Error::Cancelled)
}

/// The sizes of what was packed.
pub(super) struct Filled {
    pub(super) layout: Layout,
    pub(super) entries: u64,
    /// The bytes of the slots that are neither padding nor checksums.
    pub(super) data_bytes: u64,
    /// The root of each block, if slots have proofs.
    pub(super) roots: Vec<Hash>,
}

pub(super) struct SlotWriter<'a> {
    job: &'a Job,
    out: &'a Outlet,
    layout: Layout,
    block: Staged,
    buffer: Vec<u8>,
    /// `buffer[..filled]` waits to be written, and `buffer[..summed]` is in a checksum.
    filled: usize,
    summed: usize,
    checksum: SlotChecksum,
    position: u64,
    room: u64,
    /// The room of an empty slot.
    full_room: u64,
    /// If slots have proofs, those of this block so far.
    leaves: Option<Vec<Hash>>,
    roots: Vec<Hash>,
}

impl<'a> SlotWriter<'a> {
    pub(super) fn new(
        job: &'a Job,
        out: &'a Outlet,
        layout: Layout,
        options: &BuiltWith,
    ) -> Result<Self> {
        // Refuse what cannot be prepared before any block is written.
        prepare::tasks(job, options, &layout)?;
        Ok(Self {
            job,
            out,
            layout,
            block: job.stage()?,
            buffer: vec![0; HUGE_PAGE + PIECE],
            filled: 0,
            summed: 0,
            checksum: SlotChecksum::new(0),
            position: 0,
            room: options.room(&layout),
            full_room: options.room(&layout),
            leaves: options.has_proofs.then(Vec::new),
            roots: Vec::new(),
        })
    }

    /// The bytes that the current slot can still take.
    pub(super) fn room(&self) -> u64 {
        self.room
    }

    /// Adds `bytes` to the current slot, which `source` supplies piece by piece.
    pub(super) fn fill(
        &mut self,
        mut bytes: u64,
        mut source: impl FnMut(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        self.room = self
            .room
            .checked_sub(bytes)
            .expect("the layout was chosen to fit");
        while bytes > 0 {
            let piece = bytes.min(PIECE as u64);
            source(self.claim(piece as usize)?)?;
            bytes -= piece;
        }
        Ok(())
    }

    /// Adds `bytes` to the current slot.
    pub(super) fn put(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.fill(bytes.len() as u64, |piece| {
            let (next, rest) = bytes.split_at(piece.len());
            piece.copy_from_slice(next);
            bytes = rest;
            Ok(())
        })
    }

    /// Pads and ends the current slot, and sends its block off if that is complete.
    pub(super) fn end_slot(&mut self) -> Result<()> {
        self.fill(self.room, |padding| {
            padding.fill(0);
            Ok(())
        })?;
        self.checksum.update(&self.buffer[self.summed..self.filled]);
        self.summed = self.filled;
        let checksum = self.checksum.finish();
        if let Some(leaves) = &mut self.leaves {
            leaves.push(self.checksum.leaf());
        }
        // Any proof is written over the rest, once the block is complete.
        let end = self.claim((self.layout.slot_size() - self.full_room) as usize)?;
        end[..checksum.len()].copy_from_slice(&checksum);
        self.summed = self.filled;
        self.position += 1;
        self.checksum = SlotChecksum::new(self.position);
        self.room = self.full_room;
        if self.position.is_multiple_of(self.layout.block_slots())
            || self.position == self.layout.slots()
        {
            self.flush(self.filled)?;
            self.write_proofs()?;
            send(
                self.out,
                std::mem::replace(&mut self.block, self.job.stage()?),
            )?;
        }
        Ok(())
    }

    /// Ends the last slot, and says what was written.
    pub(super) fn finish(mut self, entries: u64, data_bytes: u64) -> Result<Filled> {
        self.end_slot()?;
        Ok(Filled {
            layout: self.layout,
            entries,
            data_bytes,
            roots: self.roots,
        })
    }

    fn write_proofs(&mut self) -> Result<()> {
        let Some(leaves) = self.leaves.as_mut().map(std::mem::take) else {
            return Ok(());
        };
        let (slots, tree) = (
            leaves.len(),
            BlockTree::new(leaves, self.layout.block_slots()),
        );
        for slot in 0..slots {
            let at = slot as u64 * self.layout.slot_size() + self.full_room + CHECKSUM_BYTES;
            let written = self.block.file.write_all_at(&tree.path(slot), at);
            written.map_err(|cause| self.job.stage_failed(cause))?;
        }
        self.roots.push(tree.root());
        Ok(())
    }

    fn claim(&mut self, bytes: usize) -> Result<&mut [u8]> {
        if self.filled >= HUGE_PAGE {
            self.checksum.update(&self.buffer[self.summed..self.filled]);
            self.flush(HUGE_PAGE)?;
        }
        self.filled += bytes;
        Ok(&mut self.buffer[self.filled - bytes..self.filled])
    }

    /// Writes the buffer's first `bytes`. All of it is in a checksum by now.
    fn flush(&mut self, bytes: usize) -> Result<()> {
        let written = self.block.file.write_all(&self.buffer[..bytes]);
        written.map_err(|cause| self.job.stage_failed(cause))?;
        self.buffer.copy_within(bytes..self.filled, 0);
        self.filled -= bytes;
        self.summed = self.filled;
        let done = self.position * self.layout.slot_size();
        self.job
            .report(Stage::Pack, done, Some(self.layout.bytes()))
    }
}
