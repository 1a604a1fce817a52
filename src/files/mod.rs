//! Reads and writes the files that the user names. `-` is standard input or output.

mod replace;

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use cap_std::{ambient_authority, fs::Dir};
use encoding_rs::UTF_8;

use self::replace::replace;
use crate::{exit::usage, output};

/// Settings, certificates and lists of keys are far smaller, so a larger file is a mistake.
const MAX_TEXT_BYTES: u64 = 64 << 20;

pub(crate) fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// The bytes of `path`, unless they are more than `limit`.
pub(crate) fn read(path: &Path, limit: u64) -> anyhow::Result<Vec<u8>> {
    let read = || {
        let too_large = || io::Error::other(format!("it is over {}", output::size(limit)));
        let source: Box<dyn Read> = if is_standard(path) {
            Box::new(io::stdin())
        } else if fs::metadata(path)?.len() > limit {
            return Err(too_large());
        } else {
            Box::new(File::open(path)?)
        };
        // A pipe has no length to check beforehand.
        let mut bytes = Vec::new();
        match source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
            true => Err(too_large()),
            false => Ok(bytes),
        }
    };
    read().map_err(|cause| usage(format!("cannot read {path:?}: {cause}")))
}

/// Decodes `path` as UTF-8, or as a byte-order mark says. A guess could silently change a key.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    decode(&read(path, MAX_TEXT_BYTES)?).map_err(|line| {
        usage(format!(
            "cannot read {path:?}: line {line} is not UTF-8 text; save the file as UTF-8"
        ))
    })
}

/// The text of `bytes`, or the number of the first line that is none.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (text, _, has_replaced) = UTF_8.decode(bytes);
    // A zero is what UTF-16 without a mark looks like.
    let is_bad = |letter| letter == '\0' || (has_replaced && letter == char::REPLACEMENT_CHARACTER);
    match text.find(is_bad) {
        Some(at) => Err(1 + text[..at].matches('\n').count()),
        None => Ok(text.into_owned()),
    }
}

/// Makes `bytes` the contents of `path`. A file gets all of them, or stays as it was.
pub(crate) fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    if is_standard(path) {
        return output::data(bytes);
    }
    let write = || match Destination::of(path)? {
        Destination::Stream => File::options().append(true).open(path)?.write_all(bytes),
        Destination::File { folder, name } => replace(
            &Dir::open_ambient_dir(folder, ambient_authority())?,
            &name,
            bytes,
        ),
    };
    write().with_context(|| format!("cannot write {path:?}"))
}

/// Like [`write()`] for a `path` inside `folder`, whose folders it makes. It follows no link that
/// leads out of `folder`.
pub(crate) fn write_in(folder: &Path, path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    make_folder(folder)?;
    let write = || {
        let folder = Dir::open_ambient_dir(folder, ambient_authority())?;
        folder.create_dir_all(path.parent().unwrap_or(path))?;
        let behind_links = match folder.canonicalize(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => path.into(),
            found => found?,
        };
        replace(&folder, &behind_links, bytes)
    };
    write().with_context(|| format!("cannot write {path:?} in {folder:?}"))
}

/// What a path stands for once its links are followed.
enum Destination {
    /// A pipe, a device, or a file that is open already, as /dev/stdout is. Whoever holds its other
    /// end would not see a file that took its place.
    Stream,
    /// An ordinary file, which need not exist yet.
    File { folder: PathBuf, name: PathBuf },
}

impl Destination {
    fn of(path: &Path) -> io::Result<Self> {
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => return Err(io::Error::other("it is a folder")),
            Ok(found) if !found.is_file() => return Ok(Self::Stream),
            // This takes in a circle of links, so following them below ends.
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let name = path
            .file_name()
            .filter(|_| !path.as_os_str().as_encoded_bytes().ends_with(b"/"));
        let name = name.ok_or_else(|| io::Error::other("it is not the name of a file"))?;
        let folder = path.parent().map_or(path, or_current).canonicalize();
        let folder = folder.map_err(|_| io::Error::other("its folder does not exist"))?;
        if folder.starts_with("/proc") || folder == Path::new("/dev/fd") {
            return Ok(Self::Stream);
        }
        match fs::read_link(path) {
            Ok(target) => Self::of(&folder.join(target)),
            Err(_) => Ok(Self::File {
                folder,
                name: name.into(),
            }),
        }
    }
}

/// Fails if `file` is mistyped, so that no long job is wasted on it.
pub(crate) fn check_file(file: &Path) -> anyhow::Result<()> {
    match Destination::of(file) {
        Err(cause) if !is_standard(file) => Err(usage(format!("cannot write {file:?}: {cause}"))),
        _ => Ok(()),
    }
}

/// Fails if a file is in the way of `folder`, which is not made yet.
pub(crate) fn check_output_dir(folder: &Path) -> anyhow::Result<()> {
    match folder.ancestors().find(|at| at.exists()) {
        Some(nearest) if !nearest.is_dir() => Err(usage(format!(
            "cannot write in {folder:?}: {nearest:?} is no folder; give another --output-dir"
        ))),
        _ => Ok(()),
    }
}

fn make_folder(folder: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}"))
}

fn or_current(folder: &Path) -> &Path {
    match folder.as_os_str().is_empty() {
        true => Path::new("."),
        false => folder,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str) -> Vec<u8> {
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    #[test]
    fn text_is_utf8_or_has_a_mark() {
        let big_endian = "\u{feff}a\né".encode_utf16().flat_map(u16::to_be_bytes);
        for bytes in [
            "a\né".into(),
            "\u{feff}a\né".into(),
            utf16("\u{feff}a\né"),
            big_endian.collect(),
        ] {
            assert_eq!(decode(&bytes).as_deref(), Ok("a\né"));
        }
        for text in ["", "a", "\u{fffd}"] {
            assert_eq!(decode(text.as_bytes()).as_deref(), Ok(text));
        }
    }

    #[test]
    fn bad_bytes_are_refused_with_their_line() {
        let start = utf16("\u{feff}a\nb");
        for (what, bytes, line) in [
            ("Latin-1", b"a\ncaf\xe9".to_vec(), 2),
            (
                "Latin-1 after a mark",
                b"\xef\xbb\xbfa\ncaf\xe9".to_vec(),
                2,
            ),
            ("no mark", utf16("a\nb"), 1),
            ("half a letter", [&start[..], b"c"].concat(), 2),
            ("half a pair", [&start[..], b"\x00\xd8c\x00"].concat(), 2),
            ("UTF-32", b"\xff\xfe\0\0a\0\0\0".to_vec(), 1),
        ] {
            assert_eq!(decode(&bytes), Err(line), "{what}");
        }
    }
}
