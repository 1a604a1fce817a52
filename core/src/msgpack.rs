//! MessagePack as this project writes it: named fields, shallow nesting, nothing trailing.

use rmp_serde::decode::Error;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const MAX_DEPTH: usize = 16;

/// Bytes that are not the expected message.
#[derive(Debug, thiserror::Error)]
#[error("malformed MessagePack: {0}")]
pub struct DecodeError(String);

/// Encodes `message` with named fields, so that readers can skip the ones they do not know.
pub fn encode<T: Serialize + ?Sized>(message: &T) -> Vec<u8> {
    rmp_serde::to_vec_named(message).expect("messages hold only plain data")
}

/// Decodes exactly one message.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(MAX_DEPTH);
    let message = T::deserialize(&mut reader).map_err(|error| DecodeError(error.to_string()))?;
    // This reader, which spares a matrix one copy, tells its position only by running out.
    match <()>::deserialize(&mut reader) {
        Err(Error::InvalidMarkerRead(_)) => Ok(message),
        _ => Err(DecodeError("more bytes follow the message".into())),
    }
}
