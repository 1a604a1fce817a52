//! Reads JSON Lines, JSON arrays, and objects that are printed one after another.

use std::{borrow::Cow, fmt};

use memchr::memchr2;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{
    Rows, Source,
    names::{find_name, listed},
    text::{Piece, Text, line_end},
};
use crate::error::{Error, Result, quoted};

/// Whether `text` starts like JSON, and not like a title such as `[Draft]` or a `{GUID}`.
pub(super) fn opens(text: &str) -> bool {
    let mut letters = text.chars().filter(|letter| !letter.is_whitespace());
    matches!(
        (letters.next(), letters.next()),
        (Some('{'), Some('"' | '\'' | '}')) | (Some('['), Some('{' | '[' | ']' | '"'))
    )
}

/// Whether the file's name says JSON, so that a stray first line is reported as bad JSON.
pub(super) fn is_named(source: &Source) -> bool {
    let name = source.to_string().to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    [".json", ".jsonl", ".ndjson"]
        .iter()
        .any(|end| name.ends_with(end))
}

pub(super) fn push_string(text: &str, json: &mut Vec<u8>) {
    serde_json::to_writer(json, text).expect("a vector takes every write");
}

/// The length of the JSON string that starts `text`.
fn string_end(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// The length of the value that starts `text`, by its brackets alone.
fn value_end(text: &str) -> Option<usize> {
    let (text, mut at, mut depth) = (text.as_bytes(), 0, 0);
    loop {
        match *text.get(at)? {
            b'"' => at += string_end(&text[at..])? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' | b',' | b'\n' | b'\r' if depth == 0 => return Some(at.max(1)),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}

/// Writes valid `text` with no white space and the fewest escapes, so that it does not matter how
/// the file was printed. Numbers and the order of fields stay as they are.
fn push_compact(text: &str, json: &mut Vec<u8>) {
    let mut at = 0;
    while let Some(&byte) = text.as_bytes().get(at) {
        if byte == b'"' {
            let string =
                &text[at..][..string_end(&text.as_bytes()[at..]).expect("the text was parsed")];
            match unescape(string) {
                Some(Cow::Owned(plain)) => push_string(&plain, json),
                _ => json.extend_from_slice(string.as_bytes()),
            }
            at += string.len();
        } else {
            json.extend(Some(byte).filter(|byte| !byte.is_ascii_whitespace()));
            at += 1;
        }
    }
}

/// The text of a JSON string. There is none if it holds half of a surrogate pair.
fn unescape(string: &str) -> Option<Cow<'_, str>> {
    match string.contains('\\') {
        true => serde_json::from_str(string).ok().map(Cow::Owned),
        false => string.get(1..string.len() - 1).map(Cow::Borrowed),
    }
}

/// The fields of an object, with their values as they were written.
#[derive(Default)]
struct Object<'a> {
    names: Vec<String>,
    values: Vec<&'a RawValue>,
}

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Self::default())
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut fields: M) -> Result<Self, M::Error> {
        while let Some((name, value)) = fields.next_entry()? {
            self.names.push(name);
            self.values.push(value);
        }
        Ok(self)
    }
}

impl<'a> Object<'a> {
    fn field(&self, name: &str) -> Result<&'a str, String> {
        let missing = || {
            format!(
                "there is no field {}; the object has {}",
                quoted(name),
                listed(&self.names)
            )
        };
        Ok(self.values[find_name(&self.names, name)?.ok_or_else(missing)?].get())
    }
}

/// Adds objects as rows.
struct Picker<'a> {
    key: &'a str,
    value: Option<&'a str>,
    json: Vec<u8>,
}

impl Picker<'_> {
    /// The key of `object`, and its value if that is a string. Any other is left in `self.json`.
    fn pick<'t>(
        &mut self,
        object: &Object<'t>,
        whole: &'t str,
    ) -> Result<(Cow<'t, str>, Option<Cow<'t, str>>), String> {
        let text_of = |string| unescape(string).ok_or("a string holds half of a surrogate pair");
        let key = match object.field(self.key)? {
            string if string.starts_with('"') => text_of(string)?,
            number if number.starts_with(|first: char| first == '-' || first.is_ascii_digit()) => {
                number.into()
            }
            other => {
                return Err(format!(
                    "the key is {}, which is neither a string nor a number",
                    quoted(other)
                ));
            }
        };
        let value = self.value.map_or(Ok(whole), |name| object.field(name))?;
        if value.starts_with('"') {
            return Ok((key, Some(text_of(value)?)));
        }
        self.json.clear();
        push_compact(value, &mut self.json);
        Ok((key, None))
    }

    fn add(
        &mut self,
        Piece {
            number,
            text,
            fault,
        }: Piece,
        rows: &mut Rows,
    ) -> Result<()> {
        if let Some(fault) = fault {
            return rows.reject(number, fault);
        }
        let text = text.trim();
        let object = match serde_json::from_str(text) {
            Ok(object) => object,
            Err(error) => {
                let message = error.to_string();
                let cause = message
                    .rsplit_once(" at line ")
                    .map_or(&*message, |(cause, _)| cause);
                let cause: String = cause.chars().take(200).collect();
                let (down, across) = (
                    error.line().saturating_sub(1),
                    error.column().saturating_sub(1),
                );
                let line = text.lines().nth(down).unwrap_or_default();
                let near: String = line[line.floor_char_boundary(across)..]
                    .chars()
                    .take(20)
                    .collect();
                return rows.reject(
                    number + down as u64,
                    format_args!("it is not a JSON object: {cause} at {near:?}"),
                );
            }
        };
        match self.pick(&object, text) {
            Ok((key, Some(value))) => rows.text(number, &key, &value),
            Ok((key, None)) => rows.json(number, &key, &self.json),
            Err(cause) => rows.reject(number, cause),
        }
    }

    /// Adds the value that starts here, however many lines it takes.
    fn add_next(&mut self, text: &mut Text, rows: &mut Rows) -> Result<()> {
        let piece = text.next("a bracket or a quote is never closed", value_end)?;
        piece.map_or(Ok(()), |piece| self.add(piece, rows))
    }
}

pub(super) fn read(text: &mut Text, key: &str, value: Option<&str>, rows: &mut Rows) -> Result<()> {
    let mut picker = Picker {
        key,
        value,
        json: Vec::new(),
    };
    if text.peek()? == Some('[') {
        return read_array(text, &mut picker, rows);
    }
    // Line by line, a broken row spoils no other. That needs an object to take only one line.
    let head = text.head()?;
    let first = value_end(head).map_or("", |end| &head[..end]);
    if line_end(first).is_some() && serde_json::from_str::<Object>(first).is_ok() {
        while text.peek()?.is_some() {
            picker.add_next(text, rows)?;
        }
    }
    while let Some(line) = text.next_line()? {
        if !line.text.trim().is_empty() {
            picker.add(line, rows)?;
        }
    }
    Ok(())
}

fn read_array(text: &mut Text, picker: &mut Picker, rows: &mut Rows) -> Result<()> {
    text.skip(1);
    while text.peek()? != Some(']') {
        picker.add_next(text, rows)?;
        match text.peek()? {
            Some(',') => text.skip(1),
            Some(']') => {}
            Some(_) => {
                return Err(Error::input(
                    text.at(),
                    "a comma is missing between two items of the array",
                ));
            }
            None => {
                return Err(Error::input(
                    text.at(),
                    "the array is never closed; the file may be cut short",
                ));
            }
        }
    }
    text.skip(1);
    match text.peek()? {
        Some(_) => Err(Error::input(text.at(), "text follows the end of the array")),
        None => Ok(()),
    }
}
