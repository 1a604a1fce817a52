//! Reads JSON Lines, JSON arrays, and objects that are printed one after another.

use serde::de::IgnoredAny;

use super::{
    InputFile,
    comments::Suspect,
    json_object::{Object, push_compact, string_text},
    rows::Rows,
    text::{Found, Row, Text, find_line, first_line},
};
use crate::error::{Result, quoted};

/// Whether `text` starts like JSON, and not like a title such as `[Draft]` or a `{GUID}`.
pub(super) fn opens(text: &str) -> bool {
    let mut letters = text.chars().filter(|letter| !letter.is_whitespace());
    matches!(
        (letters.next(), letters.next()),
        (Some('{'), Some('"' | '\'' | '}')) | (Some('['), Some('{' | '[' | ']' | '"'))
    )
}

/// Whether the file's name says JSON, so that a stray first line is reported as bad JSON.
pub(super) fn is_named(file: &InputFile) -> bool {
    let name = file.to_string().to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    [".json", ".jsonl", ".ndjson"]
        .iter()
        .any(|end| name.ends_with(end))
}

pub(super) fn read(text: &mut Text, key: &str, rows: &mut Rows) -> Result<()> {
    let mut reader = Reader {
        key,
        json: Vec::new(),
    };
    if text.peek()? == Some('[') {
        return read_array(text, &mut reader, rows);
    }
    // Line by line, a broken row spoils no other. That works only if an object takes one line.
    let head = text.head()?;
    let is_indented = matches!(find_value(first_line(head)), Found::Unfinished(_))
        && match find_value(head) {
            Found::Row(length) => length > first_line(head).len(),
            found => matches!(found, Found::Unfinished(_)),
        };
    let find = |text: &str| match is_indented || text.starts_with("{\n") || text.starts_with("{\r")
    {
        true => find_value(text),
        false => find_line(text, |_| false),
    };
    let (mut count, mut wrapper) = (0, None);
    while text.peek()?.is_some()
        && let Some(row) = text.next(find)?
    {
        count += 1;
        if count == 1 && !rows.input.as_is {
            wrapper = Wrapper::find(&row, key);
        }
        if wrapper.as_ref().is_some_and(|wrapper| !wrapper.has_key) {
            break;
        }
        reader.add(&row, rows)?;
    }
    // In a file of many objects that have the key, such an array is just a part of one value.
    match wrapper {
        Some(wrapper) if count == 1 => Err(rows.refuse(wrapper.line, wrapper.advice(rows))),
        _ => Ok(()),
    }
}

fn read_array(text: &mut Text, reader: &mut Reader, rows: &mut Rows) -> Result<()> {
    text.skip("[".len());
    while text.peek()? != Some(']') {
        if let Some(row) = text.next(find_value)? {
            reader.add(&row, rows)?;
        }
        match text.peek()? {
            Some(',') => text.skip(",".len()),
            Some(']') => {}
            Some(_) => return Err(text.refuse("a comma is missing between two items of the array")),
            None => return Err(text.refuse("the array is never closed; the file may be cut short")),
        }
    }
    text.skip("]".len());
    match text.peek()? {
        Some(_) => Err(text.refuse("text follows the end of the array")),
        None => Ok(()),
    }
}

/// Finds the JSON value that starts `text`, however many lines it takes.
fn find_value(text: &str) -> Found {
    let length = |text| {
        let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
        values.next().transpose().map(|_| values.byte_offset())
    };
    // A number that the end of `text` cuts short, such as `1e`, looks like a fault and is none.
    let is_in_number = |letter: char| letter.is_ascii_digit() || "+-.eE".contains(letter);
    let is_cut_short = || length(text.trim_end_matches(is_in_number)).is_err_and(|e| e.is_eof());
    match length(text) {
        Ok(length) if length < text.len() => Found::Row(length),
        Err(error) if !error.is_eof() && !is_cut_short() => {
            let fault = SyntaxFault::new(text, &error);
            let advice = fault
                .suspect
                .map_or("fix it".into(), |advice| advice.to_string());
            Found::Fault {
                lines_down: fault.lines_down,
                cause: format!("{}; {advice}", fault.cause),
            }
        }
        _ => Found::Unfinished(
            "a bracket or a quote is never closed (if one object wraps all rows, pipe them in \
             with jq)",
        ),
    }
}

/// An error of `serde_json`, as a place in the file and words for the user.
struct SyntaxFault {
    lines_down: u64,
    cause: String,
    suspect: Option<Suspect>,
}

impl SyntaxFault {
    fn new(text: &str, error: &serde_json::Error) -> Self {
        // Its own line number counts from the start of `text`, and so would mislead.
        let message = error.to_string();
        let cause = message
            .rsplit_once(" at line ")
            .map_or(&*message, |(cause, _)| cause);
        let cause: String = cause.chars().take(200).collect();
        let lines_down = error.line().saturating_sub(1);
        let line = text.lines().nth(lines_down).unwrap_or_default();
        let from_fault = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
        let near: String = from_fault.chars().take(20).collect();
        Self {
            lines_down: lines_down as u64,
            cause: format!("it is not a JSON object: {cause} at {near:?}"),
            suspect: Suspect::starting(text),
        }
    }
}

/// Adds objects as rows.
struct Reader<'a> {
    key: &'a str,
    json: Vec<u8>,
}

impl Reader<'_> {
    fn add(&mut self, row: &Row, rows: &mut Rows) -> Result<()> {
        let whole = row.text.trim_end();
        let object: Object = match serde_json::from_str(whole) {
            Ok(object) => object,
            Err(error) => {
                let fault = SyntaxFault::new(whole, &error);
                return rows.reject_advising(
                    row.line + fault.lines_down,
                    fault.cause,
                    fault.suspect,
                );
            }
        };
        let picked = object.key(self.key).and_then(|key| {
            let name = rows.input.value.as_deref();
            let value = name.map_or(Ok(whole), |name| object.field(name))?;
            Ok((key, value, string_text(value)?))
        });
        match picked {
            Ok((key, _, Some(text))) => rows.add_text(row.line, &key, &text),
            Ok((key, value, None)) => {
                self.json.clear();
                push_compact(value, &mut self.json);
                rows.add(row.line, &key, &self.json)
            }
            Err(cause) => rows.reject(row.line, cause),
        }
    }
}

/// An object that holds the rows in an array, as the answer of a web API does: `{"data": [...]}`.
struct Wrapper {
    line: u64,
    /// The fields that lead to the array.
    path: Vec<String>,
    /// Whether it has a field of the key's name too, and so could be a row itself.
    has_key: bool,
}

impl Wrapper {
    fn find(row: &Row, key: &str) -> Option<Self> {
        let object: Object = serde_json::from_str(row.text).ok()?;
        Some(Self {
            line: row.line,
            path: object.path_to_rows(key)?,
            has_key: object.field(key).is_ok(),
        })
    }

    fn advice(&self, rows: &Rows) -> String {
        let step = |name: &String| match is_plain(name, "_") && !name.starts_with(char::is_numeric)
        {
            true => format!(".{name}"),
            false => format!(".{}", serde_json::Value::from(name.as_str())),
        };
        let filter = for_shell(&(self.path.iter().map(step).collect::<String>() + "[]"));
        let jq = match &rows.input.file {
            file @ InputFile::Path(_) if !file.is_named_as_compressed() => {
                format!("jq -c {filter} {}", for_shell(&file.to_string()))
            }
            _ => format!("… | jq -c {filter}"),
        };
        let or_whole = match self.has_key {
            true => "; --as-is takes the whole object as one entry",
            false => "",
        };
        format!(
            "the rows are inside the field {}; pipe them in: {jq} | cbpir build - … (jq before \
             1.7 rounds numbers of over 15 digits{or_whole})",
            quoted(&self.path.join("/"))
        )
    }
}

/// Whether `word` has only letters, digits and some `others`.
fn is_plain(word: &str, others: &str) -> bool {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || others.contains(letter);
    !word.is_empty() && word.chars().all(is_allowed)
}

/// `word` as one argument. The user pastes it into a shell, and a field's name may hold anything.
fn for_shell(word: &str) -> String {
    match is_plain(word, "_-./") {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
