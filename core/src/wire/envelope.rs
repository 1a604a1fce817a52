//! Bounds all that a client's message holds beside its matrices, before any of it is decoded.
//!
//! One byte of MessagePack can become dozens once it is decoded: as an item of a list, in the copy that
//! serde makes of a tagged enum, or quoted in an error. A bound on each field would miss the last two.

use std::{cell::Cell, fmt};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::ENVELOPE_BYTES;
use crate::msgpack::{self, DecodeError};

/// The keys whose values may be long strings of bytes.
const MATRICES: [&str; 3] = ["head", "columns", "blinded"];

/// Fails if `body` has more than [`ENVELOPE_BYTES`] beside its matrices. It keeps nothing that it reads.
pub fn check_envelope(body: &[u8]) -> Result<(), DecodeError> {
    let meter = Meter {
        left: &Cell::new(ENVELOPE_BYTES),
        is_matrix: false,
    };
    msgpack::decode_with(body, meter).map(drop)
}

/// Charges a value the least that it takes on the wire, and says whether it is the key of a matrix.
#[derive(Clone, Copy)]
struct Meter<'a> {
    left: &'a Cell<u64>,
    is_matrix: bool,
}

impl Meter<'_> {
    fn charge<E: Error>(self, bytes: usize) -> Result<(), E> {
        let left = self.left.get().checked_sub(bytes as u64).ok_or_else(|| {
            E::custom(format_args!(
                "a message may have {ENVELOPE_BYTES} bytes beside its matrices"
            ))
        })?;
        self.left.set(left);
        Ok(())
    }

    fn inner(self, is_matrix: bool) -> Self {
        Self { is_matrix, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Meter<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<bool, D::Error> {
        self.charge::<D::Error>(1)?;
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Meter<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_bool<E>(self, _: bool) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_i64<E>(self, _: i64) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_u64<E>(self, _: u64) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_f64<E>(self, _: f64) -> Result<bool, E> {
        Ok(false)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<bool, E> {
        self.charge(text.len()).map(|()| MATRICES.contains(&text))
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<bool, E> {
        let counted = if self.is_matrix { 0 } else { bytes.len() };
        self.charge(counted).map(|()| false)
    }

    /// MessagePack's extension types come this way.
    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<bool, D::Error> {
        from.deserialize_any(self.inner(false))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<bool, A::Error> {
        while items.next_element_seed(self.inner(false))?.is_some() {}
        Ok(false)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<bool, A::Error> {
        while let Some(is_matrix) = pairs.next_key_seed(self.inner(false))? {
            pairs.next_value_seed(self.inner(is_matrix))?;
        }
        Ok(false)
    }
}
