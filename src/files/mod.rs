//! Reads and writes the files that the user names. `-` is standard input or output.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use anyhow::Context as _;
use encoding_rs::{Encoding, UTF_8};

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
    let bytes = read(path, MAX_TEXT_BYTES)?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let is_bad = |letter| letter == '\0' || (is_damaged && letter == char::REPLACEMENT_CHARACTER);
    let Some(at) = text.find(is_bad) else {
        return Ok(text.into_owned());
    };
    let (line, name) = (1 + text[..at].matches('\n').count(), encoding.name());
    Err(usage(format!(
        "cannot read {path:?}: line {line} is not {name} text; save the file as UTF-8"
    )))
}

pub(crate) fn write(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    match is_standard(path) {
        true => output::data(bytes),
        false => fs::write(path, bytes).with_context(|| format!("cannot write {path:?}")),
    }
}

/// Fails if `file` cannot be written, so that no long job is wasted on it. Nothing is changed.
pub(crate) fn check_file(file: &Path) -> anyhow::Result<()> {
    let folder = file.parent().map_or(file, or_current);
    match fs::metadata(file) {
        _ if is_standard(file) => Ok(()),
        Ok(found) if found.is_dir() => Err(io::Error::other("it is a folder")),
        Ok(found) if found.is_file() => File::options().append(true).open(file).map(drop),
        // Opening a named pipe and closing it again would end its reader.
        Ok(_) => Ok(()),
        Err(_) if file.as_os_str().is_empty() => Err(io::Error::other("the name is empty")),
        Err(_) if !folder.is_dir() => Err(io::Error::other("its folder does not exist")),
        Err(_) => probe(folder),
    }
    .map_err(|cause| usage(format!("cannot write {file:?}: {cause}")))
}

/// Fails unless `folder` can be made and written in. It is not made yet.
pub(crate) fn check_output_dir(folder: &Path) -> anyhow::Result<()> {
    let nearest = folder.ancestors().map(or_current).find(|at| at.exists());
    match nearest.unwrap_or(folder) {
        nearest if nearest.is_dir() => probe(nearest),
        nearest => Err(io::Error::other(format!("{nearest:?} is no folder"))),
    }
    .map_err(|cause| {
        usage(format!(
            "cannot write in {folder:?}: {cause}; give another --output-dir"
        ))
    })
}

pub(crate) fn make_folder(folder: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}"))
}

/// Makes a file that has no name. The error leaves out the name that it might have had.
fn probe(folder: &Path) -> io::Result<()> {
    let made = tempfile::tempfile_in(folder);
    made.map(drop).map_err(|error| error.kind().into())
}

fn or_current(folder: &Path) -> &Path {
    match folder.as_os_str().is_empty() {
        true => Path::new("."),
        false => folder,
    }
}
