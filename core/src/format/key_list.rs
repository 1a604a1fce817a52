//! The list of a table's keys, which an operator may publish.

use super::{
    FormatError,
    slot::{push_number, take_number},
};

/// Appends `key` to a key list.
pub fn encode_listed_key(key: &str, list: &mut Vec<u8>) {
    push_number(key.len() as u64, list);
    list.extend_from_slice(key.as_bytes());
}

/// Reads a key list, and sorts it.
pub fn decode_key_list(mut bytes: &[u8]) -> Result<Vec<String>, FormatError> {
    let mut keys = Vec::new();
    while !bytes.is_empty() {
        let length = take_number(&mut bytes);
        let key = length.and_then(|length| bytes.split_off(..length));
        let key = key.and_then(|key| str::from_utf8(key).ok());
        let cause = "a key is cut short or is not UTF-8";
        keys.push(
            key.ok_or_else(|| FormatError::damaged("key list", cause))?
                .to_owned(),
        );
    }
    keys.sort_unstable();
    Ok(keys)
}
