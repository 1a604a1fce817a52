//! What a client that trusts a publisher's key asks of a snapshot.
//!
//! The signature covers the manifest, and the manifest covers every download and every slot. So once a
//! snapshot has passed here, a server can cause an error, and never a false result.

use super::{
    error::Error,
    host::{Host, Party},
    link::Link,
};
use crate::{
    Hash,
    format::Manifest,
    keys::{PublicKey, Signature},
    operator::split_database,
    wire::SnapshotInfo,
};

/// A snapshot that the trusted key has signed.
#[derive(Clone, Copy)]
pub(super) struct Signed {
    snapshot: Hash,
    signature: Signature,
}

fn refuse<T>(cause: impl ToString) -> Result<T, Error> {
    Err(Error::Untrusted(cause.to_string()))
}

impl Signed {
    /// Fails unless the trusted key has signed the `offered` snapshot. Gives nothing if no key is trusted.
    pub(super) fn check<H: Host>(
        link: &Link<H>,
        offered: &SnapshotInfo,
        manifest: &Manifest,
    ) -> Result<Option<Self>, Error> {
        let Some(key) = link.options.trust else {
            return Ok(None);
        };
        // The name is the one that the user asked for, whatever the server calls its database.
        let (_, database) = split_database(&link.host.address(Party::Main).url);
        let snapshot = offered.id;
        match offered.signature.filter(|_| manifest.options().has_proofs) {
            None => refuse("it is not signed"),
            Some(signature) if signature.key != key => refuse("it is signed with another key"),
            Some(signature) if key.has_signed(database, snapshot, &signature) => Ok(Some(Self {
                snapshot,
                signature,
            })),
            Some(_) => refuse(format_args!("its signature is not one for {database}")),
        }
    }

    pub(super) fn check_expiry(&self, host: &impl Host) -> Result<(), Error> {
        let expires = self.signature.expires;
        match expires.and_then(|expires| host.unix_time().checked_sub(expires)) {
            Some(seconds) => refuse(format_args!(
                "its signature expired {seconds} seconds ago, by this machine's clock"
            )),
            None => Ok(()),
        }
    }

    /// What a host remembers of it.
    fn mark(&self) -> String {
        format!("{}-{}", self.signature.sequence, self.snapshot)
    }
}

/// The newest snapshots of the trusted key that this user's clients have seen.
pub(super) struct Seen(Vec<String>);

impl Seen {
    /// Call it before asking the server. Another client may see a newer snapshot meanwhile, and the
    /// server is not to blame for that.
    pub(super) async fn recall<H: Host>(link: &Link<H>) -> Result<Self, Error> {
        Ok(Self(match &link.options.trust {
            Some(key) => link.host.marks(key).await?,
            None => Vec::new(),
        }))
    }

    /// Remembers a snapshot that is `signed`, unless it is expired or older than one that was seen.
    pub(super) async fn admit(&self, host: &impl Host, signed: &Signed) -> Result<(), Error> {
        signed.check_expiry(host)?;
        let (own, Signature { key, sequence, .. }) = (signed.mark(), signed.signature);
        let sequence_of = |mark: &str| mark.split_once('-')?.0.parse::<u64>().ok();
        let mut others = self.0.clone();
        others.retain(|mark| *mark != own && sequence_of(mark).is_some());
        match others.iter().filter_map(|mark| sequence_of(mark)).max() {
            Some(seen) if seen > sequence => refuse(format_args!(
                "its sequence is {sequence}, and this client has seen {seen}, which is newer"
            )),
            Some(seen) if seen == sequence => refuse(format_args!(
                "this client has seen another snapshot with the same sequence, {sequence}"
            )),
            _ if self.0.contains(&own) => Ok(()),
            _ => host.replace_marks(&key, &own, &others).await,
        }
    }
}

impl PublicKey {
    /// Reads a key that a user has typed. The error does not quote it, since it may be the secret one.
    pub fn from_user(text: &str) -> Result<Self, Error> {
        let advice = "a key to trust is the 64 hexadecimal digits that `cbpir keygen sign` prints";
        // It may come from a file that starts with a byte-order mark.
        text.trim_start_matches('\u{feff}')
            .trim()
            .parse()
            .map_err(|_| Error::Config(advice.into()))
    }
}
