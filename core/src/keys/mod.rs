//! The keys of a database's publisher. They protect the data, and a lookup's privacy needs none of them.
//!
//! | Key | Gives | Held by |
//! |---|---|---|
//! | [`SigningKey`] | Answers that a client can verify | The publisher alone |
//! | [`SealKey`] | Entries that a client can open only one at a time | The publisher and the coordinators |

mod file;
mod seal;
mod sign;

pub use file::{KeyFileError, KeyKind, holds_key, starts_as_key};
pub use seal::{Blinded, ELEMENT_BYTES, EntryKey, SealError, SealId, SealKey, Sealer};
pub use sign::{PublicKey, Signature, SigningKey, Statement};
