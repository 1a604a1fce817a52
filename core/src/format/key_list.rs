//! The list of a table's keys, which an operator may publish.

use super::{
    FormatError,
    slot::{push_number, take_number},
};

/// What a decoded key takes besides its text: a `String`, and an allocator's header and rounding.
const KEY_OVERHEAD_BYTES: u64 = 64;

/// Appends `key` to a key list.
pub fn encode_listed_key(key: &str, list: &mut Vec<u8>) {
    push_number(key.len() as u64, list);
    list.extend_from_slice(key.as_bytes());
}

/// The memory that [`decode_key_list`] needs, which can be many times the list's size. Finding that
/// out takes none.
pub fn memory_of_key_list(bytes: &[u8]) -> Result<u64, FormatError> {
    Ok(count_keys(bytes)? as u64 * KEY_OVERHEAD_BYTES + bytes.len() as u64)
}

/// Reads a key list, and sorts it. Check [`memory_of_key_list`] first if a stranger has sent it.
pub fn decode_key_list(mut bytes: &[u8]) -> Result<Vec<String>, FormatError> {
    let mut keys = Vec::with_capacity(count_keys(bytes)?);
    while !bytes.is_empty() {
        keys.push(take_key(&mut bytes)?.to_owned());
    }
    keys.sort_unstable();
    Ok(keys)
}

fn count_keys(mut bytes: &[u8]) -> Result<usize, FormatError> {
    let mut count = 0;
    while !bytes.is_empty() {
        take_key(&mut bytes)?;
        count += 1;
    }
    Ok(count)
}

fn take_key<'a>(bytes: &mut &'a [u8]) -> Result<&'a str, FormatError> {
    take_number(bytes)
        .and_then(|length| bytes.split_off(..length))
        .and_then(|key| str::from_utf8(key).ok())
        .ok_or_else(|| FormatError::damaged("key list", "a key is cut short or is not UTF-8"))
}
