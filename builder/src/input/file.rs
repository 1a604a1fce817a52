//! Opens a file or standard input, and undoes its compression.

use std::{
    fmt,
    fs::{File, Metadata},
    io::{self, Cursor, Read},
    os::unix::fs::MetadataExt,
    path::PathBuf,
};

use cbpir_core::keys::starts_as_key;

use crate::{
    Job, Stage,
    error::{Error, Result},
};

pub(super) const CHANGED: &str =
    "it changed while it was being read; build again when it is complete";

pub(super) const IS_KEY: &str = "it is a secret key, which must never be published";

/// So many first bytes tell a key file, even one in UTF-16 after some blank lines.
pub(super) const KEY_START_BYTES: u64 = 64;

/// zstd repeats text from a window, which the reader must hold in memory. Its library stops at 2^27
/// bytes unless it is told otherwise. 2^31, from `zstd --long=31`, is the most that zstd writes.
const ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

/// Where the bytes of an input come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum InputFile {
    /// A file or a named pipe.
    Path(PathBuf),
    /// Standard input.
    #[default]
    Stdin,
}

impl InputFile {
    pub(crate) fn unreadable(&self, cause: io::Error) -> Error {
        Error::input(self, format_args!("cannot read it: {cause}"))
    }

    /// One of its lines, as messages name it.
    pub(super) fn line(&self, number: u64) -> impl fmt::Display {
        fmt::from_fn(move |f| write!(f, "{self} line {number}"))
    }

    pub(super) fn is_named_as_compressed(&self) -> bool {
        matches!(self, Self::Path(path) if path.extension().is_some_and(|end| end == "gz" || end == "zst"))
    }
}

impl fmt::Display for InputFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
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

/// The first few `bytes` of `reader`, and a reader that still starts with them.
pub(super) fn peek<R: Read>(
    mut reader: R,
    bytes: u64,
) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::with_capacity(bytes as usize);
    reader.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}

/// An input that is being read.
pub(crate) struct Opened<'a> {
    pub(crate) reader: Box<dyn Read + 'a>,
    /// The bytes that `reader` will give, if that is known.
    pub(crate) length: Option<u64>,
    /// A regular file, and its state when it was opened.
    watched: Option<(File, Stamp)>,
}

impl<'a> Opened<'a> {
    /// Records may start with any bytes, so only the file's name can say that they are compressed.
    pub(crate) fn records(job: &'a Job, file: &InputFile) -> Result<Self> {
        let opened = Self::raw(file).and_then(|opened| match opened.length {
            _ if file.is_named_as_compressed() => opened.reporting(job).decompressed(true),
            None => Ok(opened.reporting(job)),
            Some(_) => Ok(opened),
        });
        opened
            .map_err(|cause| file.unreadable(cause))?
            .unless_key(file)
    }

    /// No text starts as gzip or zstd do, so its first bytes tell whether it is compressed.
    pub(super) fn text(job: &'a Job, file: &InputFile) -> Result<Self> {
        let opened = Self::raw(file).and_then(|opened| opened.reporting(job).decompressed(false));
        opened
            .map_err(|cause| file.unreadable(cause))?
            .unless_key(file)
    }

    fn unless_key(self, file: &InputFile) -> Result<Self> {
        let peeked = peek(self.reader, KEY_START_BYTES);
        let (start, whole) = peeked.map_err(|cause| file.unreadable(cause))?;
        if starts_as_key(&start) {
            return Err(Error::input(file, IS_KEY));
        }
        let reader = Box::new(whole);
        Ok(Self { reader, ..self })
    }

    /// Fails if the file is not as it was when it was opened.
    pub(crate) fn check_unchanged(&self, file: &InputFile) -> Result<()> {
        match &self.watched {
            Some((open, before)) if !open.metadata().is_ok_and(|meta| stamp(&meta) == *before) => {
                Err(Error::input(file, CHANGED))
            }
            _ => Ok(()),
        }
    }

    fn raw(file: &InputFile) -> io::Result<Self> {
        let InputFile::Path(path) = file else {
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

    fn decompressed(self, must_be_compressed: bool) -> io::Result<Self> {
        let (magic, whole) = peek(self.reader, 4)?;
        let reader: Box<dyn Read> = match magic[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
            // The second is a frame of zstd that holds no data, with which pzstd starts a file.
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                let mut decoder = zstd::Decoder::new(whole)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
            _ if must_be_compressed => {
                return Err(io::Error::other(
                    "despite its name it is neither gzip nor zstd; unpack it, or else rename it",
                ));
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

/// Reports progress as it is read, which also ends the reading once the build is cancelled.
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
