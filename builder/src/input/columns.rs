//! What the first row of a CSV or TSV file says about the others: their columns.

use std::collections::HashSet;

use super::{TextInput, cells::Cells, json_object::push_string, names::find_column};
use crate::error::quoted;

pub(super) struct Columns {
    /// Trimmed. Without a header they are the numbers from 1.
    pub(super) names: Vec<String>,
    /// The key's column and the value's, from 0.
    pub(super) key: usize,
    pub(super) value: Option<usize>,
    /// `"name":` for each column.
    labels: Vec<Vec<u8>>,
}

impl Columns {
    pub(super) fn new(first_row: &Cells, input: &TextInput, key: &str) -> Result<Self, String> {
        let names: Vec<String> = match input.header {
            Some(false) => (1..=first_row.count()).map(|n| n.to_string()).collect(),
            _ => {
                let named = first_row.iter().take(first_row.width());
                named.map(|name| name.trim().into()).collect()
            }
        };
        let key = find_column(&names, key)?;
        let value = input.value.as_deref();
        let value = value.map(|name| find_column(&names, name)).transpose()?;
        let (mut labels, mut seen) = (Vec::new(), HashSet::new());
        for (number, name) in (1..).zip(&names) {
            let name = match name.is_empty() {
                true => format!("{number}"),
                false => name.clone(),
            };
            let mut label = Vec::new();
            push_string(&name, &mut label);
            label.push(b':');
            labels.push(label);
            // A JSON object cannot have one name twice.
            if value.is_none() && !seen.insert(name.clone()) {
                let name = quoted(&name);
                return Err(format!(
                    "two columns are named {name}; rename one, or pass --value"
                ));
            }
        }
        Ok(Self {
            names,
            key,
            value,
            labels,
        })
    }

    /// Whether `row` holds the columns' names again. With one column that proves nothing: a list
    /// headed `password` may well have that password.
    pub(super) fn is_header(&self, row: &Cells) -> bool {
        let mut names = self.names.iter().enumerate();
        self.names.len() > 1 && names.all(|(column, name)| is_name(row.get(column), name))
    }

    /// Whether `row`, which is not the header, has all of its names.
    pub(super) fn is_reordered_header(&self, row: &Cells) -> bool {
        let is_in_row = |name: &String| row.iter().any(|cell| is_name(cell, name));
        let is_in_header = |cell: &str| self.names.iter().any(|name| is_name(cell, name));
        self.names.len() > 1 && is_in_header(row.get(0)) && self.names.iter().all(is_in_row)
    }

    /// Writes `row` as a JSON object of strings. A column with no name appears only where it has text.
    pub(super) fn write_object(&self, row: &Cells, json: &mut Vec<u8>) {
        json.clear();
        for (column, label) in self.labels.iter().enumerate() {
            let cell = row.get(column);
            if !(cell.is_empty() && self.names[column].is_empty()) {
                json.push(if json.is_empty() { b'{' } else { b',' });
                json.extend_from_slice(label);
                push_string(cell, json);
            }
        }
        json.push(b'}');
    }
}

fn is_name(cell: &str, name: &str) -> bool {
    cell.trim().eq_ignore_ascii_case(name)
}
