//! Reads a setting such as `"8MiB"` into a plain number of bytes.

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer};

/// For `#[serde(deserialize_with)]` on a `u64` or an `Option<u64>`.
pub fn deserialize<'de, D: Deserializer<'de>, T: From<u64>>(from: D) -> Result<T, D::Error> {
    ByteSize::deserialize(from).map(|size| size.as_u64().into())
}
