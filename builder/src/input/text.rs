//! Hands out an input as UTF-8, in pieces with their line numbers.

use std::io::Read;

use encoding_rs::{Decoder, Encoding, UTF_8, WINDOWS_1252};
use memchr::{memchr2, memchr2_iter};

use super::{
    At, Source,
    encoding::{decode_western, decode_with, is_mostly_utf8, unmarked_utf16},
};
use crate::{
    Job,
    error::{Error, Result, quoted},
};

/// The longest row, so that a quote that is never closed cannot pull a whole file into memory.
pub(crate) const MAX_ROW_BYTES: usize = 64 << 20;
/// The bytes of one read. Tests use few, so that every construct meets the end of a read.
const CHUNK: usize = if cfg!(test) { 61 } else { 256 << 10 };
/// How far ahead the detection of encoding and dialect looks.
const HEAD: usize = if cfg!(test) { 1 << 10 } else { 1 << 20 };

/// A row or a line.
pub(super) struct Piece<'a> {
    /// The line on which it starts, from 1.
    pub(super) number: u64,
    pub(super) text: &'a str,
    /// Why it is not text.
    pub(super) fault: Option<String>,
}

pub(super) struct Text<'a> {
    job: &'a Job,
    source: &'a Source,
    reader: &'a mut dyn Read,
    /// `None` while all has been ASCII and nothing has named the encoding.
    decoder: Option<Decoder>,
    /// Whether Windows-1252 is only a guess, which every line must bear out.
    guessed: bool,
    raw: Vec<u8>,
    at_end: bool,
    has_nul: bool,
    buffer: String,
    start: usize,
    line: u64,
}

/// The length of the first line of `text`, with its LF, CRLF or CR.
pub(super) fn line_end(text: &str) -> Option<usize> {
    let at = memchr2(b'\n', b'\r', text.as_bytes())?;
    Some(at + 1 + usize::from(text[at..].starts_with("\r\n")))
}

impl<'a> Text<'a> {
    pub(super) fn new(
        job: &'a Job,
        source: &'a Source,
        reader: &'a mut dyn Read,
        label: Option<&str>,
    ) -> Result<Self> {
        let named = label.map(|label| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::Usage(format!(
                    "{} is not an encoding; try utf-8, utf-16le, windows-1251 or shift_jis",
                    quoted(label)
                ))
            })
        });
        let named = named.transpose()?;
        let mut text = Self {
            job,
            source,
            reader,
            decoder: None,
            guessed: false,
            raw: Vec::new(),
            at_end: false,
            has_nul: false,
            buffer: String::new(),
            start: 0,
            line: 1,
        };
        text.read_raw(HEAD)?;
        if matches!(
            text.raw[..],
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..]
        ) {
            return Err(Error::input(source, "it is UTF-32; save it as UTF-8"));
        }
        let marked = Encoding::for_bom(&text.raw).map(|(encoding, _)| encoding);
        let encoding = marked.or(named).or_else(|| unmarked_utf16(&text.raw));
        text.decoder = encoding.map(Encoding::new_decoder_with_bom_removal);
        text.decode()?;
        Ok(text)
    }

    /// The text from here on, as far as detection looks.
    pub(super) fn head(&mut self) -> Result<&str> {
        while self.rest().len() < HEAD && self.more()? {}
        Ok(self.rest())
    }

    /// Whether nothing but white space is left.
    pub(super) fn is_blank(&mut self) -> Result<bool> {
        Ok(self.head()?.trim().is_empty() && self.at_end)
    }

    pub(super) fn at(&self) -> At<'a> {
        At(self.source, self.line)
    }

    /// Skips white space, and shows the character after it.
    pub(super) fn peek(&mut self) -> Result<Option<char>> {
        loop {
            let rest = self.rest();
            match rest
                .char_indices()
                .find(|&(_, letter)| !letter.is_whitespace() && letter != '\u{feff}')
            {
                Some((at, letter)) => {
                    self.skip(at);
                    return Ok(Some(letter));
                }
                None => self.skip(rest.len()),
            }
            if !self.more()? {
                return Ok(None);
            }
        }
    }

    pub(super) fn skip(&mut self, bytes: usize) {
        let skipped = &self.buffer.as_bytes()[self.start..self.start + bytes];
        let ends_line = |&at: &usize| skipped[at] == b'\n' || skipped.get(at + 1) != Some(&b'\n');
        self.line += memchr2_iter(b'\n', b'\r', skipped)
            .filter(ends_line)
            .count() as u64;
        self.start += bytes;
    }

    pub(super) fn next_line(&mut self) -> Result<Option<Piece<'_>>> {
        self.next("the file is not text", line_end)
    }

    /// The next piece, whose length `end` finds or else gives `None` to see more text. `unclosed`
    /// is the message for a piece with no end.
    pub(super) fn next(
        &mut self,
        unclosed: &str,
        mut end: impl FnMut(&str) -> Option<usize>,
    ) -> Result<Option<Piece<'_>>> {
        let length = loop {
            // Files that were joined have a byte-order mark at each seam.
            if self.rest().starts_with('\u{feff}') {
                self.start += '\u{feff}'.len_utf8();
            }
            match end(self.rest()) {
                Some(length) if length <= MAX_ROW_BYTES => break length,
                _ if self.rest().len() > MAX_ROW_BYTES => {
                    return Err(Error::input(
                        self.at(),
                        format_args!("the row is over the limit of 64 MiB, or {unclosed}"),
                    ));
                }
                _ if self.more()? => {}
                _ if self.rest().is_empty() => return Ok(None),
                _ => return Err(Error::input(self.at(), unclosed)),
            }
        };
        let (number, start) = (self.line, self.start);
        self.skip(length);
        let text = &self.buffer[start..start + length];
        let fault = (self.has_nul && text.contains('\0')).then(|| {
            let encoding = self
                .decoder
                .as_ref()
                .map_or(UTF_8, Decoder::encoding)
                .name();
            format!("it has a NUL, or bytes that are not {encoding} text (--encoding names another encoding)")
        });
        Ok(Some(Piece {
            number,
            text,
            fault,
        }))
    }

    /// The decoded text. A final CR is held back until it is known whether an LF follows.
    fn rest(&self) -> &str {
        let rest = &self.buffer[self.start..];
        if self.at_end {
            rest
        } else {
            rest.strip_suffix('\r').unwrap_or(rest)
        }
    }

    /// Decodes more, enough to double what is pending so that rescanning it stays linear.
    fn more(&mut self) -> Result<bool> {
        if self.at_end {
            return Ok(false);
        }
        self.buffer.drain(..self.start);
        self.start = 0;
        self.read_raw(self.buffer.len().clamp(CHUNK, MAX_ROW_BYTES / 4))?;
        self.decode()?;
        Ok(true)
    }

    fn read_raw(&mut self, bytes: usize) -> Result<()> {
        self.raw.reserve(bytes);
        let read = self.reader.take(bytes as u64).read_to_end(&mut self.raw);
        self.at_end = read.map_err(|cause| self.source.unreadable(cause))? < bytes;
        Ok(())
    }

    fn decode(&mut self) -> Result<()> {
        if self.decoder.is_none() && !self.raw.is_ascii() {
            self.guess()?;
        }
        let known = self.buffer.len();
        match &mut self.decoder {
            None => self
                .buffer
                .push_str(&encoding_rs::mem::decode_latin1(&self.raw)),
            Some(_) if self.guessed => decode_western(&self.raw, &mut self.buffer),
            Some(decoder) => decode_with(decoder, &self.raw, self.at_end, &mut self.buffer),
        }
        self.raw.clear();
        self.has_nul |= self.buffer[known..].contains('\0');
        if self.at_end {
            // DOS programs end a file with Ctrl-Z, and many leave out the last line break.
            self.buffer
                .truncate(self.buffer.trim_end_matches('\u{1a}').len());
            if !self.buffer.is_empty() && !self.buffer.ends_with(['\n', '\r']) {
                self.buffer.push('\n');
            }
        }
        Ok(())
    }

    /// Chooses between UTF-8 and Windows-1252 at the first byte that is not ASCII.
    fn guess(&mut self) -> Result<()> {
        if !self.at_end {
            self.read_raw(HEAD)?;
        }
        self.guessed = !is_mostly_utf8(&self.raw);
        if self.guessed {
            let mut lines = self.raw.split(|&byte| byte == b'\n' || byte == b'\r');
            let line = WINDOWS_1252
                .decode(lines.find(|line| !line.is_ascii()).unwrap_or_default())
                .0;
            let sample = format_args!("{}; if that looks wrong, pass --encoding", quoted(&line));
            self.job.note("read as Windows-1252", sample);
        }
        let encoding = if self.guessed { WINDOWS_1252 } else { UTF_8 };
        self.decoder = Some(encoding.new_decoder_without_bom_handling());
        Ok(())
    }
}
