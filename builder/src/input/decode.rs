//! Turns bytes into text. They are UTF-8 unless a byte-order mark or the user says otherwise.
//!
//! No encoding is guessed and no byte is replaced, since either would publish keys that nobody can
//! look up.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr, memmem};

use super::{InputFile, file::peek};
use crate::error::{Error, Result, quoted};

pub(super) struct Decoded<'a> {
    file: &'a InputFile,
    encoding: &'static Encoding,
    reader: Box<dyn Read + 'a>,
    /// What `reader` gave. Between calls, it is the start of a character that a read cut in two.
    bytes: Vec<u8>,
    /// Whether a byte-order mark, or a whole line of UTF-8 beyond ASCII, has shown the encoding.
    /// Advice to name another would then garble the text that was sound.
    is_proven: bool,
}

/// What comes after the text that was just decoded.
pub(super) enum Next {
    MoreText,
    End,
    /// Something that is not text, and what to do about it.
    Fault(String),
}

impl<'a> Decoded<'a> {
    pub(super) fn new(
        file: &'a InputFile,
        reader: &'a mut dyn Read,
        label: Option<&str>,
    ) -> Result<Self> {
        let named = label.map_or(Ok(UTF_8), encoding_named)?;
        let (start, reader) = peek(reader, 4).map_err(|cause| file.unreadable(cause))?;
        let encoding = Encoding::for_bom(&start).map_or(named, |(marked, _)| marked);
        // The library writes U+FFFD for bytes that do not decode. UTF-8 passes through it untouched,
        // so that there such bytes can be told from a U+FFFD that the file really has.
        let reader = DecodeReaderBytesBuilder::new()
            .encoding((encoding != UTF_8).then_some(encoding))
            .utf8_passthru(true)
            .strip_bom(true)
            .build(reader);
        Ok(Self {
            file,
            encoding,
            reader: Box::new(reader),
            bytes: Vec::new(),
            is_proven: Encoding::for_bom(&start).is_some(),
        })
    }

    /// Appends about `wanted` bytes to `text`, or those before the end or a fault.
    pub(super) fn append_to(&mut self, text: &mut String, wanted: usize) -> Result<Next> {
        self.bytes.reserve(wanted);
        let mut piece = self.reader.by_ref().take(wanted as u64);
        let read = piece.read_to_end(&mut self.bytes);
        let at_end = read.map_err(|cause| self.file.unreadable(cause))? < wanted;
        let whole = match at_end {
            true => &self.bytes,
            false => without_last_character(&self.bytes),
        };
        let sound = self.sound_start(whole);
        text.push_str(sound);
        let (whole_lines, _) = sound.rsplit_once(['\n', '\r']).unwrap_or_default();
        self.is_proven |= self.encoding == UTF_8 && !whole_lines.is_ascii();
        if sound.len() < whole.len() {
            return Ok(Next::Fault(self.explain_fault(sound.len())));
        }
        self.bytes.drain(..whole.len());
        Ok(if at_end { Next::End } else { Next::MoreText })
    }

    /// `bytes`, up to the first that is a NUL or did not decode.
    fn sound_start<'b>(&self, bytes: &'b [u8]) -> &'b str {
        let mut end = memchr(0, bytes).unwrap_or(bytes.len());
        if self.encoding != UTF_8 {
            end = memmem::find(&bytes[..end], "\u{fffd}".as_bytes()).unwrap_or(end);
        }
        let valid_start = |_| bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        str::from_utf8(&bytes[..end]).unwrap_or_else(valid_start)
    }

    fn explain_fault(&self, at: usize) -> String {
        let near = &self.bytes[at.saturating_sub(64)..self.bytes.len().min(at + 256)];
        let is_binary = |pair: &[u8]| matches!(pair, [1..=8, _] | [0, 0]);
        if near.windows(2).any(is_binary) {
            "it is not text; export it as CSV or unpack it, and pipe that into `cbpir build -`"
                .into()
        } else if self.bytes[at] == 0 {
            "it has a NUL; remove that or, if the file is UTF-16 with no byte-order mark, pass \
             --encoding utf-16le or utf-16be"
                .into()
        } else if self.is_proven {
            format!(
                "it is not {} text, as the file is up to here; it was damaged, cut off or joined to a \
                 file in another encoding, so mend it",
                self.encoding.name()
            )
        } else {
            format!(
                "it is not {} text; name the file's encoding with --encoding, such as \
                 windows-1252, gbk or shift_jis",
                self.encoding.name()
            )
        }
    }
}

fn encoding_named(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        Error::Usage(format!(
            "{} is not an encoding; try utf-8, utf-16le, windows-1251 or shift_jis",
            quoted(label)
        ))
    })
}

/// Leaves off the last character of UTF-8, since a read may have cut it short.
fn without_last_character(bytes: &[u8]) -> &[u8] {
    let starts_character = |&at: &usize| bytes[at] & 0xc0 != 0x80;
    let last = (0..bytes.len()).rev().take(4).find(starts_character);
    &bytes[..last.unwrap_or(bytes.len())]
}
