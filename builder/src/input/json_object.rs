//! Picks fields out of a JSON object, and leaves their numbers and their order as they are.
//!
//! `serde_json::Value` would turn `1.50` into `1.5` and sort the fields, so values stay text here.

use std::{borrow::Cow, fmt};

use memchr::memchr2;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::names::{find_name, listed};
use crate::error::quoted;

/// How many objects deep [`Object::path_to_rows`] looks. Each level parses the text again.
const MAX_WRAPPERS: usize = 4;

/// The fields of an object, with their values as they were written.
#[derive(Default)]
pub(super) struct Object<'a> {
    names: Vec<String>,
    values: Vec<&'a RawValue>,
}

impl<'a> Object<'a> {
    /// The field that `name` names. That may be a JSON Pointer (RFC 6901), such as `/_id/$oid`.
    pub(super) fn field(&self, name: &str) -> Result<&'a str, String> {
        let is_own = || self.names.iter().any(|own| own == name);
        let Some(pointer) = name.strip_prefix('/').filter(|_| !is_own()) else {
            return self.own_field(name);
        };
        let unescaped = |step: &str| step.replace("~1", "/").replace("~0", "~");
        let mut steps = pointer.split('/').map(unescaped);
        let first = self.own_field(&steps.next().unwrap_or_default())?;
        steps.try_fold(first, |value, step| part_of(value, &step))
    }

    /// The field that `name` names as a key: the text of a string, or a number as it is written.
    pub(super) fn key(&self, name: &str) -> Result<Cow<'a, str>, String> {
        let value = self.field(name)?;
        if let Some(text) = string_text(value)? {
            return Ok(text);
        }
        let hint = match value.as_bytes() {
            [b'-' | b'0'..=b'9', ..] => return Ok(value.into()),
            [b'{' | b'[', ..] => " (a JSON Pointer, as in --key /outer/inner, names a part of it)",
            _ => "",
        };
        let value = quoted(value);
        Err(format!(
            "the key is {value}, which is neither a string nor a number{hint}"
        ))
    }

    /// The fields that lead to an array of objects that have the field `key`.
    pub(super) fn path_to_rows(&self, key: &str) -> Option<Vec<String>> {
        self.path_within(key, MAX_WRAPPERS)
    }

    fn path_within(&self, key: &str, levels: usize) -> Option<Vec<String>> {
        let deeper = levels.checked_sub(1)?;
        let as_object = |value: &'a str| serde_json::from_str::<Object>(value).ok();
        self.names
            .iter()
            .zip(&self.values)
            .find_map(|(name, value)| {
                let rest = match as_object(value.get()) {
                    Some(inner) => inner.path_within(key, deeper)?,
                    None => {
                        let first_item = as_object(part_of(value.get(), "0").ok()?)?;
                        first_item.field(key).ok().map(|_| Vec::new())?
                    }
                };
                Some([vec![name.clone()], rest].concat())
            })
    }

    fn own_field(&self, name: &str) -> Result<&'a str, String> {
        match find_name(&self.names, name)? {
            Some(at) => Ok(self.values[at].get()),
            None => {
                let (name, present) = (quoted(name), listed(&self.names));
                Err(format!(
                    "there is no field {name}; the object has {present}"
                ))
            }
        }
    }
}

/// The field of an object, or the item of an array, that one `step` of a pointer names.
fn part_of<'a>(value: &'a str, step: &str) -> Result<&'a str, String> {
    if let Ok(object) = serde_json::from_str::<Object>(value) {
        return object.own_field(step);
    }
    let items: Vec<&RawValue> = serde_json::from_str(value).unwrap_or_default();
    let item = step.parse().ok().and_then(|at: usize| items.get(at));
    let missing = || format!("there is no {} in {}", quoted(step), quoted(value));
    item.map(|item| item.get()).ok_or_else(missing)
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

/// The text of `value`, which is valid JSON, if it is a string.
pub(super) fn string_text(value: &str) -> Result<Option<Cow<'_, str>>, &'static str> {
    if !value.starts_with('"') {
        return Ok(None);
    }
    if !value.contains('\\') {
        return Ok(Some(value[1..value.len() - 1].into()));
    }
    let text =
        serde_json::from_str(value).map_err(|_| "a string holds half of a surrogate pair")?;
    Ok(Some(Cow::Owned(text)))
}

/// Appends `text` as a JSON string.
pub(super) fn push_string(text: &str, json: &mut Vec<u8>) {
    serde_json::to_writer(json, text).expect("a vector takes every write");
}

/// Appends `value`, which is valid JSON, with no white space and the fewest escapes, so that it
/// does not matter how the file was printed.
pub(super) fn push_compact(value: &str, json: &mut Vec<u8>) {
    let mut at = 0;
    while let Some(&byte) = value.as_bytes().get(at) {
        if byte == b'"' {
            let string = &value[at..][..string_length(&value.as_bytes()[at..])];
            match string_text(string) {
                Ok(Some(Cow::Owned(text))) => push_string(&text, json),
                _ => json.extend_from_slice(string.as_bytes()),
            }
            at += string.len();
        } else {
            if !byte.is_ascii_whitespace() {
                json.push(byte);
            }
            at += 1;
        }
    }
}

/// The length of the string that starts valid JSON, with both its quotes.
fn string_length(json: &[u8]) -> usize {
    let mut at = 1;
    loop {
        at += memchr2(b'"', b'\\', &json[at..]).expect("the JSON was parsed");
        if json[at] == b'"' {
            return at + 1;
        }
        at += 2;
    }
}
