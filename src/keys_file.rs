//! Reads a list of keys, one on each line.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8};

use crate::exit::usage;

/// Each key costs a retrieval, so a larger file is a mistake.
const MAX_BYTES: u64 = 64 << 20;

/// The keys in `path`, or on standard input for `-`. Blank lines are skipped.
pub(crate) fn read(path: &Path) -> anyhow::Result<Vec<String>> {
    let failed = |cause: String| usage(format!("cannot read keys from {path:?}: {cause}"));
    let mut bytes = Vec::new();
    match path.to_str() {
        Some("-") => io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes),
        _ => File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)),
    }
    .map_err(|error| failed(error.to_string()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(failed("it is larger than 64 MiB".into()));
    }
    let text = decode(&bytes).map_err(failed)?;
    let lines = text
        .split(['\r', '\n'])
        .filter(|line| !line.trim().is_empty());
    match lines.map(String::from).collect::<Vec<_>>() {
        keys if keys.is_empty() => Err(failed("it holds no key".into())),
        keys => Ok(keys),
    }
}

/// Decodes UTF-8, or what a byte-order mark names. A guess could silently change a key.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    match text
        .find(|letter| letter == '\0' || (is_damaged && letter == char::REPLACEMENT_CHARACTER))
    {
        None => Ok(text.into_owned()),
        Some(at) => {
            let line = 1 + text[..at].matches('\n').count();
            Err(format!(
                "line {line} is not {} text; save the file as UTF-8",
                encoding.name()
            ))
        }
    }
}
