//! Streams of entries in the order of their hashes, and how two of them become one.
//!
//! An input, a table of changes and a base can each be read as such a stream. So updating and
//! compacting are both a matter of laying one stream over another.

use std::{cmp::Ordering, iter};

use bytes::Bytes;
use cbpir_core::format::KeyHash;

use crate::error::Result;

/// What a key is to be.
pub(crate) struct Change {
    pub(crate) hash: KeyHash,
    /// Nothing if the key is deleted.
    pub(crate) value: Option<Bytes>,
    /// The key as a key list shows it, if that is known.
    pub(crate) key: Option<String>,
}

/// Ascending by hash, each key once. Whoever meets an error reads no further.
pub(crate) type Changes<'a> = Box<dyn Iterator<Item = Result<Change>> + 'a>;

/// What two streams say of one key.
pub(crate) enum Pair {
    Upper(Change),
    Lower(Change),
    Both { upper: Change, lower: Change },
}

/// The stream that calls `next` until that gives nothing.
pub(crate) fn changes_from<'a>(
    mut next: impl FnMut() -> Result<Option<Change>> + 'a,
) -> Changes<'a> {
    Box::new(iter::from_fn(move || next().transpose()).fuse())
}

/// Goes through the keys of both streams, and keeps what `choose` makes of each.
pub(crate) fn join<'a>(
    upper: Changes<'a>,
    lower: Changes<'a>,
    mut choose: impl FnMut(Pair) -> Result<Option<Change>> + 'a,
) -> Changes<'a> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    changes_from(move || {
        loop {
            let order = match (upper.peek(), lower.peek()) {
                (Some(Ok(upper)), Some(Ok(lower))) => upper.hash.cmp(&lower.hash),
                (Some(Err(_)), _) | (_, None) => Ordering::Less,
                _ => Ordering::Greater,
            };
            let upper = upper.next_if(|_| order.is_le()).transpose()?;
            let lower = lower.next_if(|_| order.is_ge()).transpose()?;
            let pair = match (upper, lower) {
                (None, None) => return Ok(None),
                (Some(upper), None) => Pair::Upper(upper),
                (None, Some(lower)) => Pair::Lower(lower),
                (Some(upper), Some(lower)) => Pair::Both { upper, lower },
            };
            if let Some(change) = choose(pair)? {
                return Ok(Some(change));
            }
        }
    })
}

/// Every key of both streams. Where both have it, the `upper` decides.
pub(crate) fn over<'a>(upper: Changes<'a>, lower: Changes<'a>) -> Changes<'a> {
    join(upper, lower, |pair| {
        let (Pair::Upper(change) | Pair::Lower(change) | Pair::Both { upper: change, .. }) = pair;
        Ok(Some(change))
    })
}
