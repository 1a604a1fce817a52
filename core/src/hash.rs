//! Names: hashes for what is immutable, random ids for everything else.

use rand::Rng;

use crate::SecretRng;

/// The BLAKE3 hash that names a block, a snapshot, an index or a hint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash)]
pub struct Hash([u8; 32]);

/// 128 bits that cannot be guessed: the name of a store, a session or a process.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, std::hash::Hash)]
pub struct RandomId([u8; 16]);

/// Text that is not the hexadecimal form of a [`struct@Hash`] or a [`RandomId`].
#[derive(Debug, thiserror::Error)]
#[error("expected {digits} hexadecimal digits")]
pub struct ParseIdError {
    pub(crate) digits: usize,
}

impl Hash {
    /// Hashes `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        blake3::hash(bytes).into()
    }
}

impl From<blake3::Hash> for Hash {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl RandomId {
    /// Draws an id from the operating system's generator.
    pub fn generate() -> Self {
        let mut bytes = [0; 16];
        SecretRng::from_os().fill_bytes(&mut bytes);
        Self(bytes)
    }

    /// The same id for the same `input`, which nobody can guess without knowing this one.
    pub fn derive(&self, input: &[u8]) -> Self {
        let key = blake3::derive_key("cbpir derived id", &self.0);
        let mut bytes = [0; 16];
        blake3::Hasher::new_keyed(&key)
            .update(input)
            .finalize_xof()
            .fill(&mut bytes);
        Self(bytes)
    }
}

/// Names and public keys are lower-case hexadecimal text wherever they appear.
macro_rules! hexadecimal {
    ($name:ident, $length:literal) => {
        impl $name {
            /// The raw bytes.
            #[allow(unreachable_pub, reason = "some of these types are private")]
            pub fn as_bytes(&self) -> &[u8; $length] {
                &self.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::ParseIdError;

            fn from_str(text: &str) -> Result<Self, $crate::ParseIdError> {
                let mut bytes = [0; $length];
                let digits = 2 * $length;
                hex::decode_to_slice(text, &mut bytes)
                    .map_err(|_| $crate::ParseIdError { digits })?;
                Ok(Self(bytes))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(from)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

pub(crate) use hexadecimal;

hexadecimal!(Hash, 32);
hexadecimal!(RandomId, 16);
