//! Opens a file or standard input, and undoes its compression.

use std::{
    fmt,
    fs::{File, Metadata},
    io::{self, Cursor, Read},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use crate::{
    Job, Stage,
    error::{Error, Result},
};

pub(super) const CHANGED: &str =
    "it changed while it was being read; build again when it is complete";

/// Where the bytes of an input come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A file or a named pipe.
    File(PathBuf),
    /// Standard input.
    Stdin,
}

impl Source {
    pub(crate) fn unreadable(&self, cause: io::Error) -> Error {
        Error::input(self, format_args!("cannot read it: {cause}"))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Stdin => f.write_str("standard input"),
        }
    }
}

/// What differs once a file has been written to or replaced.
pub(super) type Stamp = [u8; 32];

pub(super) fn stamp(meta: &Metadata) -> Stamp {
    let words = [
        meta.len(),
        meta.ino(),
        meta.mtime() as u64,
        meta.mtime_nsec() as u64,
    ];
    std::array::from_fn(|byte| words[byte / 8].to_le_bytes()[byte % 8])
}

/// An input that is being read.
pub(crate) struct Opened<'a> {
    pub(crate) reader: Box<dyn Read + 'a>,
    /// The bytes that `reader` will give, if that is known.
    pub(crate) length: Option<u64>,
    watched: Option<(File, Stamp)>,
}

impl<'a> Opened<'a> {
    /// Records may start with any bytes, so only the file's name can say that they are compressed.
    pub(crate) fn records(job: &'a Job, source: &Source) -> Result<Self> {
        let opened = Self::raw(source).map_err(|cause| source.unreadable(cause))?;
        match source {
            Source::File(path)
                if path
                    .extension()
                    .is_some_and(|end| end == "gz" || end == "zst") =>
            {
                opened.reporting(job).decompressed(source)
            }
            _ if opened.length.is_none() => Ok(opened.reporting(job)),
            _ => Ok(opened),
        }
    }

    pub(super) fn text(job: &'a Job, source: &Source) -> Result<Self> {
        let opened = Self::raw(source).map_err(|cause| source.unreadable(cause))?;
        opened.reporting(job).decompressed(source)
    }

    /// Fails if the file is not as it was when it was opened.
    pub(crate) fn check_unchanged(&self, source: &Source) -> Result<()> {
        match &self.watched {
            Some((file, before)) if !file.metadata().is_ok_and(|meta| stamp(&meta) == *before) => {
                Err(Error::input(source, CHANGED))
            }
            _ => Ok(()),
        }
    }

    fn raw(source: &Source) -> io::Result<Self> {
        let Source::File(path) = source else {
            return Ok(Self {
                reader: Box::new(io::stdin()),
                length: None,
                watched: None,
            });
        };
        let file = File::open(path)?;
        let meta = Some(file.metadata()?).filter(Metadata::is_file);
        Ok(Self {
            reader: Box::new(file.try_clone()?),
            length: meta.as_ref().map(Metadata::len),
            watched: meta.map(|meta| (file, stamp(&meta))),
        })
    }

    fn reporting(self, job: &'a Job) -> Self {
        let reader = Box::new(Reporting {
            job,
            reader: self.reader,
            done: 0,
            total: self.length,
        });
        Self { reader, ..self }
    }

    fn decompressed(mut self, source: &Source) -> Result<Self> {
        let mut magic = Vec::new();
        let read = self.reader.by_ref().take(10).read_to_end(&mut magic);
        read.map_err(|cause| source.unreadable(cause))?;
        let whole = Cursor::new(magic.clone()).chain(self.reader);
        let refuse = |cause| Err(Error::input(source, cause));
        let reader: Box<dyn Read> = match magic[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(zstd::Decoder::new(whole).map_err(|cause| source.unreadable(cause))?)
            }
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return refuse("it is a workbook or a zip archive; save it as CSV, or unpack it");
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..]
            | [b'7', b'z', 0xbc, 0xaf, ..]
            | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
                return refuse(
                    "only gzip and zstd are read; unpack it into a pipe, and give - as the input",
                );
            }
            _ => Box::new(whole),
        };
        Ok(Self {
            reader,
            length: None,
            watched: self.watched,
        })
    }
}

struct Reporting<'a> {
    job: &'a Job,
    reader: Box<dyn Read + 'a>,
    done: u64,
    total: Option<u64>,
}

impl Read for Reporting<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.reader.read(buffer)?;
        self.done += read as u64;
        self.job
            .report(Stage::Read, self.done, self.total)
            .map_err(io::Error::other)?;
        Ok(read)
    }
}
