//! MessagePack as this project writes it: named fields, shallow nesting, nothing trailing.

use std::{borrow::Cow, cell::RefCell, marker::PhantomData};

use bytes::Bytes;
use rmp_serde::decode::Error;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, DeserializeSeed},
};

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
    decode_with(bytes, PhantomData)
}

/// Has `seed` read exactly one message.
pub(crate) fn decode_with<'de, S: DeserializeSeed<'de>>(
    bytes: &'de [u8],
    seed: S,
) -> Result<S::Value, DecodeError> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(bytes);
    reader.set_max_depth(MAX_DEPTH);
    let message = seed
        .deserialize(&mut reader)
        .map_err(|error| DecodeError(error.to_string()))?;
    // This reader, which spares a matrix one copy, tells its position only by running out.
    match <()>::deserialize(&mut reader) {
        Err(Error::InvalidMarkerRead(_)) => Ok(message),
        _ => Err(DecodeError("more bytes follow the message".into())),
    }
}

thread_local! {
    /// The body that [`decode_shared`] is decoding. serde has no way to hand it to a field.
    static BODY: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// Decodes exactly one message, whose matrices keep the whole of `body` in place of a copy.
pub fn decode_shared<T: DeserializeOwned>(body: Bytes) -> Result<T, DecodeError> {
    BODY.set(body.clone());
    let message = decode(&body);
    BODY.take();
    message
}

/// Deserializes a field that [`decode_shared`] need not copy.
pub(crate) fn matrix<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
    let bytes: Cow<'de, [u8]> = serde_bytes::deserialize(from)?;
    Ok(BODY.with_borrow(|body| match bytes {
        Cow::Borrowed(part) if body.as_ptr_range().contains(&part.as_ptr()) => body.slice_ref(part),
        other => other.into_owned().into(),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{schemes::Query, wire::QueryPart};

    #[test]
    fn a_matrix_shares_its_body_only_when_asked_to() {
        for columns in [vec![], vec![7; 300]] {
            let (head, is_empty) = (vec![1], columns.is_empty());
            let part = QueryPart::from(Query { head, columns });
            let body = Bytes::from(encode(&part));
            let shared: QueryPart = decode_shared(body.clone()).unwrap();
            assert_eq!(body.is_unique(), is_empty);
            assert_eq!(shared, part);
            drop(shared);
            let copied: QueryPart = decode(&body).unwrap();
            assert!(body.is_unique() && copied == part);
        }
    }
}
