//! Counts and packs numbered records of one size.

use std::io::{BufReader, Read, Seek, Write};

use cbpir_core::format::{BuiltWith, fill_random_record, record_layout};

use crate::{
    InputFile, Job,
    error::{Error, Result},
    input::Opened,
    slots::{Filled, Outlet, SlotWriter},
};

const BUFFER: usize = 256 << 10;

/// Fills a piece of a record, given the record's number and the piece's offset in it. Pieces are
/// asked for in order.
pub(crate) type Pieces<'a> = dyn FnMut(u64, u64, &mut [u8]) -> Result<()> + 'a;

pub(crate) struct Records<'a> {
    pub(crate) count: u64,
    pub(crate) record_size: u64,
    origin: Origin<'a>,
}

enum Origin<'a> {
    Random { seed: u64 },
    Read(&'a InputFile, Opened<'a>),
}

impl<'a> Records<'a> {
    pub(crate) fn random(count: u64, record_size: u64, seed: u64) -> Self {
        Self {
            count,
            record_size,
            origin: Origin::Random { seed },
        }
    }

    pub(crate) fn open(job: &'a Job, input: &'a InputFile, record_size: u64) -> Result<Self> {
        let mut opened = Opened::records(job, input)?;
        let bytes = match opened.length {
            Some(bytes) => bytes,
            None => measure(job, input, &mut opened)?,
        };
        if bytes == 0 {
            job.meet_empty(input, "it is empty")?;
        }
        let count = bytes.checked_div(record_size).unwrap_or(0);
        if let Some(left @ 1..) = bytes.checked_rem(record_size) {
            let cause = format!(
                "the last record has only {left} of {record_size} bytes, after {count} whole ones; check --record-size"
            );
            return Err(Error::input(input, cause));
        }
        Ok(Self {
            count,
            record_size,
            origin: Origin::Read(input, opened),
        })
    }

    pub(crate) fn pack(self, job: &Job, options: &BuiltWith, out: &Outlet) -> Result<Filled> {
        let (count, record_size) = (self.count, self.record_size);
        self.read(0, |pieces| {
            pack(job, options, out, count, record_size, pieces)
        })
    }

    /// Has `take_all` read the records. Generated ones are those from the number `first` on.
    pub(crate) fn read<T>(
        self,
        first: u64,
        take_all: impl FnOnce(&mut Pieces) -> Result<T>,
    ) -> Result<T> {
        match self.origin {
            Origin::Random { seed } => take_all(&mut |index, offset, piece| {
                fill_random_record(seed, first.wrapping_add(index), offset / 8, piece);
                Ok(())
            }),
            Origin::Read(input, mut opened) => {
                let mut reader = BufReader::with_capacity(BUFFER, &mut opened.reader);
                let taken = take_all(&mut |_, _, piece| {
                    reader
                        .read_exact(piece)
                        .map_err(|cause| input.unreadable(cause))
                });
                // A file that changed explains a failed read better than the read does.
                opened.check_unchanged(input)?;
                taken
            }
        }
    }
}

/// The layout depends on the count, so a stream of unknown length is copied to a temporary file,
/// and `opened` then reads that. Returns its bytes.
fn measure(job: &Job, input: &InputFile, opened: &mut Opened) -> Result<u64> {
    let (mut file, mut buffer, mut bytes) = (job.temp_file()?, vec![0; BUFFER], 0);
    while let read @ 1.. = opened
        .reader
        .read(&mut buffer)
        .map_err(|cause| input.unreadable(cause))?
    {
        file.write_all(&buffer[..read])
            .map_err(|cause| job.temp_failed(cause))?;
        bytes += read as u64;
    }
    file.rewind().map_err(|cause| job.temp_failed(cause))?;
    opened.reader = Box::new(file);
    Ok(bytes)
}

/// Sends the blocks of `count` records to `out`.
pub(crate) fn pack(
    job: &Job,
    options: &BuiltWith,
    out: &Outlet,
    count: u64,
    record_size: u64,
    source: &mut Pieces,
) -> Result<Filled> {
    let layout = record_layout(count, record_size, options)?;
    let mut slots = SlotWriter::new(job, out, layout, options)?;
    for index in 0..count {
        if slots.room() < record_size {
            slots.end_slot()?;
        }
        let mut end = 0;
        slots.fill(record_size, |piece| {
            end += piece.len() as u64;
            source(index, end - piece.len() as u64, piece)
        })?;
    }
    slots.finish(count, count * record_size)
}
