//! The checks that keep the two halves of a query from meeting. They catch mistakes, and cannot
//! prove that two operators are independent.

use super::{error::Error, host::Address};
use crate::{
    format::{Contents, Manifest},
    wire::Info,
};

/// Fails if one party could see what goes to both `one` and `other`.
pub(super) fn check_addresses(one: &Address, other: &Address) -> Result<(), Error> {
    let is_exposed = |address: &&Address| !address.is_encrypted && !address.is_loopback;
    if let Some(Address { url, .. }) = [one, other].into_iter().find(is_exposed) {
        return Err(Error::Refused(format!(
            "{url} is plain HTTP, and whoever sees both halves on the network can read the \
             index; use https:// for both operators"
        )));
    }
    // Test clusters share loopback. Anywhere else, one host is one operator.
    let is_same = match one.is_loopback && other.is_loopback {
        true => one.port == other.port,
        false => one.host.trim_end_matches('.') == other.host.trim_end_matches('.'),
    };
    if is_same {
        let reason = "both URLs have the same address, and one operator with both halves can \
                      read the index";
        return Err(Error::Refused(reason.into()));
    }
    Ok(())
}

/// Fails if both coordinators serve one store.
pub(super) fn check_stores(one: &Info, other: &Info) -> Result<(), Error> {
    if one.store != other.store {
        return Ok(());
    }
    let reason = "both URLs serve the same store, so they count as one operator, who could read \
                  the index; each operator must build its own store from the same input";
    Err(Error::Refused(reason.into()))
}

/// Whether two operators' answers from these snapshots cancel. They may differ in what else was
/// built, such as hints and key lists.
pub(super) fn hold_the_same(one: &Manifest, other: &Manifest) -> bool {
    let facts = |manifest: &Manifest| -> (Contents, Vec<_>) {
        (
            *manifest.contents(),
            manifest.tables().iter().map(|table| table.id).collect(),
        )
    };
    facts(one) == facts(other)
}

pub(super) fn no_common_snapshot() -> Error {
    let reason = "the two operators serve no common snapshot; they must build from the same input \
                  with the same sizes and key rule, and apply the same updates and compactions";
    Error::Refused(reason.into())
}
