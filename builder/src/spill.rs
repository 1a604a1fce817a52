//! One temporary file that holds many streams, so that a sort needs only one descriptor.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, BufReader, Read},
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use cbpir_core::format::KeyHash;

use super::Job;
use crate::error::Result;

const WRITE_BUFFER: usize = 256 << 10;

/// The stretches of a [`Spill`] that make one stream, in order.
pub(super) type Extents = Vec<Range<u64>>;

pub(super) struct Spill {
    pub(super) job: Arc<Job>,
    file: File,
    length: AtomicU64,
}

impl Spill {
    pub(super) fn new(job: &Arc<Job>) -> Result<Self> {
        Ok(Self {
            job: job.clone(),
            file: job.temp_file()?,
            length: AtomicU64::new(0),
        })
    }

    pub(super) fn length(&self) -> u64 {
        self.length.load(Ordering::Relaxed)
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        Writer {
            spill: self,
            buffer: Vec::new(),
            extents: Extents::new(),
        }
    }

    pub(super) fn reader(
        &self,
        extents: impl IntoIterator<Item = Range<u64>>,
        buffer: usize,
    ) -> Reader<'_> {
        let stream = Stream {
            file: &self.file,
            extents: extents.into_iter().collect(),
        };
        let length = stream
            .extents
            .iter()
            .map(|extent| extent.end - extent.start)
            .sum();
        let capacity = (buffer as u64).min(length) as usize;
        Reader {
            job: &self.job,
            stream: BufReader::with_capacity(capacity, stream),
        }
    }
}

pub(super) struct Writer<'a> {
    spill: &'a Spill,
    /// Callers append to this, and then call [`Writer::drain`].
    pub(super) buffer: Vec<u8>,
    extents: Extents,
}

impl Writer<'_> {
    pub(super) fn hash(&mut self, hash: KeyHash) {
        self.buffer.extend_from_slice(&hash.0.to_be_bytes());
    }

    pub(super) fn number(&mut self, number: u64) {
        leb128::write::unsigned(&mut self.buffer, number).expect("a vector takes every write");
    }

    /// Appends `bytes` for [`Reader::counted`].
    pub(super) fn counted(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.buffer.extend_from_slice(bytes);
    }

    /// Writes the buffer out if it is full.
    pub(super) fn drain(&mut self) -> Result<()> {
        if self.buffer.len() >= WRITE_BUFFER {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Ends this stream. What is appended afterwards makes another.
    pub(super) fn finish(&mut self) -> Result<Extents> {
        if !self.buffer.is_empty() {
            self.flush()?;
        }
        Ok(std::mem::take(&mut self.extents))
    }

    fn flush(&mut self) -> Result<()> {
        let Spill { job, file, length } = self.spill;
        let bytes = self.buffer.len() as u64;
        let start = length.fetch_add(bytes, Ordering::Relaxed);
        file.write_all_at(&self.buffer, start)
            .map_err(|cause| job.temp_failed(cause))?;
        self.extents.push(start..start + bytes);
        self.buffer.clear();
        job.check()
    }
}

struct Stream<'a> {
    file: &'a File,
    extents: VecDeque<Range<u64>>,
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(extent) = self.extents.front_mut() else {
            return Ok(0);
        };
        let bytes = (extent.end - extent.start).min(buffer.len() as u64);
        self.file
            .read_exact_at(&mut buffer[..bytes as usize], extent.start)?;
        extent.start += bytes;
        if extent.is_empty() {
            self.extents.pop_front();
        }
        Ok(bytes as usize)
    }
}

pub(super) struct Reader<'a> {
    job: &'a Job,
    stream: BufReader<Stream<'a>>,
}

impl Reader<'_> {
    pub(super) fn is_done(&self) -> bool {
        self.stream.buffer().is_empty() && self.stream.get_ref().extents.is_empty()
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.stream
            .read_exact(bytes)
            .map_err(|cause| self.job.temp_failed(cause))
    }

    pub(super) fn hash(&mut self) -> Result<KeyHash> {
        let mut bytes = [0; 16];
        self.fill(&mut bytes)?;
        Ok(KeyHash(u128::from_be_bytes(bytes)))
    }

    pub(super) fn number(&mut self) -> Result<u64> {
        leb128::read::unsigned(&mut self.stream).map_err(|cause| self.job.temp_failed(cause))
    }

    /// Replaces `bytes` with what [`Writer::counted`] wrote.
    pub(super) fn counted(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.resize(self.number()? as usize, 0);
        self.fill(bytes)
    }

    pub(super) fn copy_to(&mut self, mut file: &File) -> io::Result<u64> {
        io::copy(&mut self.stream, &mut file)
    }
}
